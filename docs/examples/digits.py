"""Write the manual's example files: what a classifier says of handwritten digits, before and after its scanner wears.

The digits are the UCI optical digits (Alpaydin and Kaynak), which come with scikit-learn.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

NAMES = np.array(["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"])

digits, rng = load_digits(), np.random.default_rng(0)
pictures, labels = digits.images / 16, digits.target
training, held_out, later = np.split(rng.permutation(len(labels)), [600, 1200])
model = LogisticRegression(C=0.3, tol=1e-8, max_iter=1000).fit(pictures[training].reshape(-1, 64), labels[training])


def outputs(rows: np.ndarray, seen: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(model.predict_proba(seen.reshape(-1, 64)), columns=NAMES).round(6)
    table.insert(0, "id", [f"scan-{row}" for row in rows])
    return table.assign(label=NAMES[labels[rows]])


for name in ("clean.csv", "noisy.csv", "smeared.csv", "new.csv"):
    if Path(name).exists() and not Path(name).read_bytes().startswith(b"id,zero,one,two,three,"):
        sys.exit(f"{name} is a file of your own, and would be lost. Run this in another folder.")

scans = pictures[later]
noisy = (scans + rng.normal(0, 0.4, scans.shape)).clip(0, 1)
smeared = 0.4 * scans + 0.6 * np.roll(scans, 1, axis=2)

outputs(held_out, pictures[held_out]).to_csv("clean.csv", index=False)
outputs(later, noisy).to_csv("noisy.csv", index=False)
outputs(later, smeared).to_csv("smeared.csv", index=False)
outputs(later, smeared).drop(columns="label").to_csv("new.csv", index=False)
print("Wrote clean.csv, noisy.csv and smeared.csv, which have labels, and new.csv, which has none.")
