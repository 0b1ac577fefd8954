"""Rebuild the real data sets from their public packages, into a folder for `SKFWER_DATA`.

It needs `apt-get` and `dpkg-deb` of Debian 12, and installs nothing. `reference.R` then adds
what R computes on these data.
"""

import argparse
import io
import lzma
import subprocess
import sys
import warnings
import zipfile
import zlib
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import rdata
from scipy import sparse
from scipy.io import arff
from sklearn.feature_extraction.text import CountVectorizer

DEBIAN = ["r-bioc-multtest", "r-cran-modeldata", "fortunes"]
WHEELS = ["scikit-survival==0.28.0", "ISLP==0.6.0", "river==0.27.0"]
TOPICS = ["computers", "food", "law", "politics", "science", "sports"]
R_LIBRARY = "usr/lib/R/site-library"


def download(root):
    """Unpack all the packages into one folder."""
    subprocess.run(["apt-get", "download", *DEBIAN], cwd=root, check=True)
    pip = [sys.executable, "-m", "pip", "download", "-q", "--no-deps"]
    subprocess.run([*pip, *WHEELS], cwd=root, check=True)
    for package in root.glob("*.deb"):
        subprocess.run(["dpkg-deb", "-x", package, root], check=True)
    for wheel in root.glob("*.whl"):
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(root)


def golub(root):
    stored = rdata.read_rda(root / R_LIBRARY / "multtest/data/golub.RData")
    names = np.reshape(stored["golub.gnames"], (3, -1))[2]  # R stores by column
    table = pd.DataFrame(np.asarray(stored["golub"]).T, columns=names)
    table.insert(0, "class", np.where(stored["golub.cl"] == 1, "AML", "ALL"))
    return table


def ames(root):
    """R keeps a package's data sets one after another in a file, with an index beside it."""
    folder = root / R_LIBRARY / "modeldata/data"
    index = rdata.read_rds(folder / "Rdata.rdx")
    start, length = index["variables"]["ames"]
    # After four bytes of length comes zlib's stream, or a letter and a raw LZMA2 stream.
    packed = (folder / "Rdata.rdb").read_bytes()[start + 4 : start + length]
    if packed.startswith(b"Z"):
        filters = [{"id": lzma.FILTER_LZMA2, "preset": 9}]
        unpacked = lzma.decompress(packed[1:], lzma.FORMAT_RAW, filters=filters)
    else:
        unpacked = zlib.decompress(packed)
    return rdata.read_rds(io.BytesIO(unpacked))


def gse7390(root):
    path = root / "sksurv/datasets/data/breast_cancer_GSE7390-metastasis.arff"
    table = pd.DataFrame(arff.loadarff(path)[0])
    for name in ("er", "grade", "e.tdm"):
        table[name] = table[name].str.decode("ascii").str.strip("'\"")
    table = table.rename(columns={"e.tdm": "event", "t.tdm": "time"})
    clinical = table[["age", "size", "grade", "er", "time", "event"]]
    return clinical.join(table.filter(regex="^X"))


def khan(root):
    def both(name):
        paths = (
            root / f"ISLP/data/Khan_{name}{part}.csv" for part in ("train", "test")
        )
        return pd.concat(map(pd.read_csv, paths), ignore_index=True)

    return both("y").set_axis(["y"], axis=1).join(both("x"))


def fortunes(root):
    texts, topics = [], []
    for topic in TOPICS:
        whole = (root / "usr/share/games/fortunes" / topic).read_text("utf-8")
        own = [text for text in whole.split("\n%\n") if text.strip()]
        texts += own
        topics += [topic] * len(own)
    return CountVectorizer(min_df=2).fit_transform(texts), pd.DataFrame(
        {"topic": topics}
    )


def rebuild(root, folder):
    counts, topics = fortunes(root)
    sparse.save_npz(folder / "fortunes_counts.npz", counts)
    topics.to_csv(folder / "fortunes_topics.csv", index=False)
    golub(root).to_csv(folder / "golub.csv", index=False)
    ames(root).to_csv(folder / "ames.csv.gz", index=False)
    khan(root).to_csv(folder / "khan.csv.gz", index=False)
    rentals = pd.read_csv(root / "ISLP/data/Bikeshare.csv")
    rentals.to_csv(folder / "bikeshare.csv.gz", index=False)
    # R's reference values are for these six digits.
    gse7390(root).to_csv(folder / "gse7390.csv", index=False, float_format="%.6g")
    yeast = pd.read_csv(root / "river/datasets/yeast.csv.gz")
    yeast.to_csv(folder / "yeast.csv.gz", index=False)


def export_cultures(folder):
    """Write the X of the manual's RNA-seq example for R, which cannot read the archive."""
    stored = np.load(folder / "snf2.npz")
    is_mutant = stored["snf2"]
    kinds = (stored["clean"] & (is_mutant == kind) for kind in (False, True))
    rows = np.concatenate([np.flatnonzero(each)[:4] for each in kinds])
    counts = pd.DataFrame(stored["counts"][rows], columns=stored["genes"])
    kept = counts.loc[:, (counts >= 10).sum() >= 4]
    X = np.log2(1e6 * (kept + 0.5).div(counts.sum(axis=1), axis=0))
    X.insert(0, "mutant", is_mutant[rows].astype(int))
    X.to_csv(folder / "snf2_example.csv", index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="to be the value of SKFWER_DATA")
    folder = parser.parse_args().folder / "data"
    folder.mkdir(parents=True, exist_ok=True)
    # The reader warns of R classes that it does not know.
    warnings.filterwarnings("ignore", module="rdata")
    with TemporaryDirectory() as root:
        download(Path(root))
        rebuild(Path(root), folder)
    if (folder / "snf2.npz").exists():
        export_cultures(folder)
