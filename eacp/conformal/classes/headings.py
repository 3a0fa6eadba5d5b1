"""The usual names of columns, spelled without case, spaces or punctuation, and the class that a heading names."""

import re
import unicodedata
from collections.abc import Collection


def _names(words: str) -> tuple[str, ...]:
    return tuple(words.split())


# In order of preference.
FILES = _names(
    "filepath imagepath imgpath fullpath relativepath relpath path file filename fname imagefile imgfile "
    "imagefilename image img imagename imgname photo picture files filenames paths images"
)
IDS = _names("id ids textid sampleid uid uuid")
ROW_NAMES = FILES + _names("imageid imgid fileid photoid name") + IDS
LABELS = _names(
    "label labels truelabel truelabels trueclass groundtruth gt gtlabel truth ytrue target targets class "
    "labelid labelidx labelindex classid classidx classindex classlabel labelname classname "
    "wnid wordnetid synset synsetid predictionstring"
)
# These often mean something else, so they yield to the names above.
LOOSE_LABELS = _names("category categoryid categoryname classes y ytest yval")
PREDICTIONS = _names(
    "pred preds prediction predictions predicted predlabel predclass predictedlabel predictedclass ypred yhat argmax "
    "top1 top5 confidence conf maxprob score prob probability entropy margin loss correct iscorrect"
)
MEASURES = _names(
    "width height size filesize aspect aspectratio time timestamp weight sampleweight lat lon latitude longitude "
    "xmin xmax ymin ymax bbox"
)
DETAILS = MEASURES + _names(
    "w h channels bytes format fold kfold split set subset isvalid usage date datetime created modified source url "
    "license author note notes comment comments sha256 md5 hash checksum folder dir directory corruption severity "
    "epoch seed text sequence"
)
FEATURES = _names("features feature feats feat embeddings embedding embeds embs emb")
LOGITS = _names("logits logit logprobs logprob logprobabilities logsoftmax logp")
PROBABILITIES = _names("probabilities probability probs prob probas proba smx softmax yprob yproba predprobs p")
OUTPUTS = _names("outputs output out scores score yscore predictions prediction preds pred ypred class")
SURE_OUTPUTS = frozenset(LOGITS + PROBABILITIES)
ANY_OUTPUTS = SURE_OUTPUTS | set(OUTPUTS)
# As in pred_label and prob_max.
SUMMARIES = frozenset({*PREDICTIONS, "label", "class", "id", "idx", "index", "max", "min", "mean", "sum"})

WORDNET_ID = re.compile(r"n\d{8}")
NUMBERED = re.compile(r"(\D*?)[\W_]*?((?:(?<![^\W_])-)?\d{1,9})[\])]?")
# A sign may be part of a class's name, as in prob_<=50K and A+_score.
SIGNS = "=+-@<>≤≥"
CLASS_FIRST = re.compile(r"(.+?(?:[+-]+(?=_))?)[\W_]+([^\W_]+)")
CLASS_LAST = re.compile(rf"([^\W_]+)(?:[_.:(\[](?=[{re.escape(SIGNS)}]+\w)|[\W_]+)(.+?)[\])]?")


def key(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def is_index_name(name: str) -> bool:
    """pandas leaves its index unnamed, and calls it 'Unnamed: 0' after a round trip."""
    return bool(re.fullmatch(r"|unnamed\d+|(index)?level\d+|index|idx|indices|row(id|number)?|no|nr", key(name)))


def is_summary(name: str) -> bool:
    parts = split_heading(name)
    return (
        key(name) in PREDICTIONS or key(parts[1] if parts else "") in SUMMARIES or bool(re.match(r"top\d", key(name)))
    )


def split_heading(name: str) -> tuple[str, str] | None:
    """What a column's name may share with others, and its own number or class."""
    if WORDNET_ID.fullmatch(name):
        return None
    name = name.lstrip(".").replace("−", "-")  # tidymodels writes .pred_cat
    numbered = NUMBERED.fullmatch(name)
    if numbered and key(numbered[1]).removesuffix("class") in ANY_OUTPUTS:
        return re.sub(r"(?i)(?<=.)[\W_]*class$", "", numbered[1]), numbered[2]
    if (after := CLASS_FIRST.fullmatch(name)) and key(after[2]) in ANY_OUTPUTS - {"p", "class"}:
        own = NUMBERED.fullmatch(after[1])
        return after[2], own[2] if own and key(own[1]) in ("", "class") else after[1]
    if (before := CLASS_LAST.fullmatch(name)) and key(before[1]) in ANY_OUTPUTS:
        return before[1], before[2]
    return (numbered[1], numbered[2]) if numbered else None


def preferred(names: Collection[str], outputs: str = "auto") -> str | None:
    """The name that best says 'outputs'. Logits go first, as small probabilities lose their digits."""
    order = (PROBABILITIES + LOGITS if outputs == "probabilities" else LOGITS + PROBABILITIES) + OUTPUTS
    return min((name for name in names if key(name) in order), key=lambda name: order.index(key(name)), default=None)
