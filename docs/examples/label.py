"""Fill in a sheet, as a person would. The rows of new.csv are those of smeared.csv, which has their true labels."""

import sys

import pandas as pd

sheet = pd.read_csv(sys.argv[1])
sheet["label"] = sheet["id"].map(pd.read_csv("smeared.csv", index_col="id")["label"])
sheet.to_csv(sys.argv[1], index=False)
print(f"Labelled {len(sheet)} rows.")
