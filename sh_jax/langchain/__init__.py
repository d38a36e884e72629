"""A vector store for LangChain. It needs the `langchain` extra."""

from sh_jax.langchain.store import ShJaxVectorStore

__all__ = ["ShJaxVectorStore"]
