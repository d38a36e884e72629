// Loads the Windows library as ctypes does, and calls a kernel on several threads: load_dll DLL.
#include <windows.h>

#include <cstdint>
#include <cstdio>
#include <vector>

int main(int, char** arguments) {
  const HMODULE library = LoadLibraryA(arguments[1]);
  if (!library) return std::printf("the library does not load: error %lu\n", GetLastError()), 1;
  for (const char* name : {"sh_jax_project", "sh_jax_ffi_minor", "sh_jax_unpack_signs"}) {
    if (!GetProcAddress(library, name)) return std::printf("%s is not exported\n", name), 1;
  }

  using Unpack = bool(const uint8_t*, int64_t rows, int64_t bits, float*, int64_t threads);
  const auto unpack = reinterpret_cast<Unpack*>(GetProcAddress(library, "sh_jax_unpack_signs"));
  constexpr int64_t kRows = 1 << 18;
  std::vector<uint8_t> codes(kRows);
  for (int64_t row = 0; row < kRows; ++row) codes[row] = row % 251;
  std::vector<float> signs(8 * kRows);
  bool agrees = unpack(codes.data(), kRows, 8, signs.data(), 3);
  for (int64_t i = 0; i < 8 * kRows; ++i) {
    agrees &= signs[i] == (codes[i / 8] & 128 >> i % 8 ? 1 : -1);
  }
  std::puts(agrees ? "the library loads, and its kernel agrees" : "wrong signs");
  return !agrees;
}
