"""Sentence embeddings that anyone can make again, from text that Debian ships.

    python -m benchmarks.sentences [sentences | summaries] [--rows N] [--threads N]

The texts are shuffled and embedded by all-MiniLM-L6-v2, once, into the cache. They are embedded in
parts, and each finished part is kept, so a run that is stopped goes on where it was.
"""

import argparse
import gzip
import hashlib
import re
import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import filelock
import numpy as np
import tqdm

from sh_jax import files

_MODEL = "Xenova/all-MiniLM-L6-v2"
_DIM = 384
_PART_ROWS = 8192
_BATCH_ROWS = 64
_MOST_TOKENS = 64
_FEWEST_WORDS, _MOST_WORDS = 4, 24

_WORDNET = [Path("/usr/share/wordnet", f"data.{kind}") for kind in ("noun", "verb", "adj", "adv")]
_GCIDE = Path("/usr/share/dictd/gcide.dict.dz")
_GCIDE_NOTES = re.compile(r"\[[^\[\]]*\]|\\[^\\]*\\")  # Etymologies, sources and pronunciations.
_PLAIN_TEXT = re.compile(r"[A-Za-z][A-Za-z0-9 ,'()-]*")


class MissingTextError(Exception):
    """The text of a data set is not on this machine."""


def folder() -> Path:
    """Where the benchmarks keep their data and their results."""
    path = files.cache_dir() / "benchmarks"
    path.mkdir(parents=True, exist_ok=True)
    return path


def dictionary_phrases() -> Iterator[str]:
    """The phrases and sentences of WordNet's glosses and of the GCIDE dictionary."""
    for path in (*_WORDNET, _GCIDE):
        if not path.exists():
            raise MissingTextError(
                f"{path} is missing; install it with `apt-get install wordnet-base dict-gcide`."
            )
    for path in _WORDNET:
        for line in path.read_text("latin-1").splitlines():
            _, _, gloss = line.partition(" | ")
            yield from cut_phrases(gloss)
    for paragraph in gzip.decompress(_GCIDE.read_bytes()).decode("latin-1").split("\n\n"):
        without_inner_notes = _GCIDE_NOTES.sub(" ", paragraph)
        yield from cut_phrases(_GCIDE_NOTES.sub(" ", without_inner_notes))


def cut_phrases(text: str) -> Iterator[str]:
    """The stretches of plain words between punctuation marks that are of a sentence's length."""
    for piece in re.split(r'[.;:?!"]|--', re.sub("[{}]", "", text)):
        words = piece.split()
        phrase = " ".join(words).strip(", ")
        if _FEWEST_WORDS <= len(words) <= _MOST_WORDS and _PLAIN_TEXT.fullmatch(phrase):
            yield phrase


def package_summaries() -> Iterator[str]:
    """The one-line description of each package that apt knows."""
    if not shutil.which("apt-cache"):
        raise MissingTextError("Package summaries need Debian's apt-cache.")
    # Not `apt-cache search`, which can take many minutes where apt's lists are compressed.
    records = subprocess.run(["apt-cache", "dumpavail"], capture_output=True, check=False).stdout
    yield from re.findall(r"^Description(?:-en)?: (.+)", records.decode(errors="replace"), re.M)


SOURCES: dict[str, Callable[[], Iterable[str]]] = {
    "sentences": dictionary_phrases,
    "summaries": package_summaries,
}
FULL_ROWS = {"sentences": 403_000, "summaries": 41_000}


def shuffled(texts: Iterable[str]) -> list[str]:
    """The distinct texts, in lower case as the model reads them, in the order of their hashes."""
    distinct = {text.lower() for text in texts}
    return sorted(distinct, key=lambda text: hashlib.sha256(text.encode()).digest())


class Embedder:
    """all-MiniLM-L6-v2 with 8-bit weights, from Hugging Face. With 0 threads it takes all cores."""

    def __init__(self, threads: int = 0) -> None:
        # Imported here, since a run that finds the vectors in the cache needs none of them.
        import huggingface_hub
        import onnxruntime
        import tokenizers

        vocabulary = huggingface_hub.hf_hub_download(_MODEL, "tokenizer.json")
        self._tokenizer = tokenizers.Tokenizer.from_file(vocabulary)
        self._tokenizer.no_padding()
        self._tokenizer.enable_truncation(_MOST_TOKENS)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        weights = huggingface_hub.hf_hub_download(_MODEL, "onnx/model_quantized.onnx")
        self._session = onnxruntime.InferenceSession(weights, options, ["CPUExecutionProvider"])

    def __call__(self, texts: Sequence[str]) -> np.ndarray:
        """(count, 384) unit vectors. A batch holds texts of one length, so nothing is padded."""
        tokens = [self._tokenizer.encode(text).ids for text in texts]
        rows_by_length = defaultdict(list)
        for row, ids in enumerate(tokens):
            rows_by_length[len(ids)].append(row)
        vectors = np.empty((len(texts), _DIM), np.float32)
        for rows in rows_by_length.values():
            for first in range(0, len(rows), _BATCH_ROWS):
                batch = rows[first : first + _BATCH_ROWS]
                vectors[batch] = self._mean_state(np.array([tokens[row] for row in batch]))
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def _mean_state(self, ids: np.ndarray) -> np.ndarray:
        inputs = {
            "input_ids": ids,
            "attention_mask": np.ones_like(ids),
            "token_type_ids": np.zeros_like(ids),
        }
        return self._session.run(["last_hidden_state"], inputs)[0].mean(axis=1)


def cached_path(source: str, rows: int) -> Path:
    """Where a set of this many rows is kept."""
    return folder() / f"{source}-{rows}.npy"


def embeddings(source: str, rows: int | None = None, threads: int = 0) -> Path:
    """A .npy file of (rows, 384) float16 unit vectors. It is made if the cache lacks it."""
    rows = rows or FULL_ROWS[source]
    path = cached_path(source, rows)
    with filelock.FileLock(path.with_suffix(".lock")):
        if not path.exists():
            texts = shuffled(SOURCES[source]())
            if len(texts) < rows:
                raise MissingTextError(
                    f"There are {len(texts):,} {source} on this machine, and {rows:,} are needed."
                    + (" Run `apt-get update`." if source == "summaries" else "")
                )
            embed_to_file(texts[:rows], Embedder(threads), path)
    return path


def embed_to_file(
    texts: Sequence[str], embed: Callable[[Sequence[str]], np.ndarray], path: Path
) -> None:
    """Writes the texts' vectors to `path`, reusing the parts that an earlier attempt finished."""
    parts_folder = path.with_suffix(".parts")
    parts_folder.mkdir(exist_ok=True)
    parts = []
    for first in tqdm.trange(0, len(texts), _PART_ROWS, desc=f"Making {path.name}", unit="part"):
        part_texts = texts[first : first + _PART_ROWS]
        # Named by its texts, so that a part is never taken for that of an updated dictionary.
        digest = hashlib.sha256("\n".join(part_texts).encode()).hexdigest()
        part = parts_folder / f"{digest[:16]}.npy"
        if not part.exists():
            save_array(part, embed(part_texts).astype(np.float16))
        parts.append(np.load(part))
    save_array(path, np.concatenate(parts))
    shutil.rmtree(parts_folder)


def save_array(path: Path, array: np.ndarray) -> None:
    """Writes a .npy file, whole or not at all."""
    with files.replacing(path) as stream:
        np.save(stream, array)


def main() -> None:
    """Makes one data set and prints its path."""
    parser = argparse.ArgumentParser(description="Makes a set of sentence embeddings.")
    parser.add_argument("source", nargs="?", choices=list(SOURCES), default="sentences")
    parser.add_argument("--rows", type=int, help="default: as many as the benchmarks use")
    parser.add_argument("--threads", type=int, default=0, help="default: all cores")
    arguments = parser.parse_args()
    try:
        print(embeddings(arguments.source, arguments.rows, arguments.threads))
    except MissingTextError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
