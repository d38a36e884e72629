// The threads on which kernels run when the host calls them directly, and not through XLA.
//
// There is one pool for the process. Its helpers are made when first needed, and a forked child
// starts with none. Any number of threads may use it at once: see run_tasks for why a caller never
// waits for another caller's work.
#pragma once

#include "base/parallel.h"

// Marks a function that Python calls through ctypes. It must let no exception out.
#if defined(_WIN32)
#define SH_EXPORT extern "C" __declspec(dllexport)
#else
#define SH_EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace sh {

// Up to `count` threads, the caller among them.
Threads host_threads(int64_t count);

}  // namespace sh
