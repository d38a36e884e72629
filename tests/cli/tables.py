"""Input files for the commands."""

import pandas as pd


def save_table(name, ids, x):
    pd.DataFrame({"id": ids, "v": list(x)}).to_parquet(name)
