"""The usual names of columns, spelled without case, spaces or punctuation."""

import re
import unicodedata

from eacp.data.images import SUFFIXES


def _names(words: str) -> tuple[str, ...]:
    return tuple(words.split())


# In order of preference.
FILES = _names(
    "filepath imagepath imgpath fullpath relativepath relpath path file filename fname imagefile imgfile "
    "imagefilename image img imagename imgname photo picture files filenames paths images"
)
IDS = _names("imageid imgid fileid photoid name id ids sampleid uid uuid")
ROW_NAMES = FILES + IDS
TEXT, TEXT_IDS = "text", _names("id ids textid sampleid uid uuid")
LABELS = _names(
    "label labels truelabel truelabels trueclass groundtruth gt gtlabel truth ytrue target targets class "
    "labelid labelidx labelindex classid classidx classindex classlabel labelname classname "
    "wnid wordnetid synset synsetid predictionstring"
)
# These often mean something else, so they yield to the names above.
LOOSE_LABELS = _names("category categoryid categoryname classes y ytest yval")
ANY_LABELS = LABELS + LOOSE_LABELS
USUAL = frozenset(ROW_NAMES + ANY_LABELS)
INDICES = _names("index idx indices row rowid rownumber no nr level0")
PREDICTIONS = _names(
    "pred preds prediction predictions predicted predlabel predclass predictedlabel predictedclass ypred yhat argmax "
    "top1 top5 confidence conf maxprob score prob probability entropy margin loss correct iscorrect"
)
MEASURES = _names(
    "width height size filesize aspect aspectratio time timestamp weight sampleweight lat lon latitude longitude "
    "xmin xmax ymin ymax bbox features embedding embeddings"
)
DETAILS = MEASURES + _names(
    "w h channels bytes format fold kfold split set subset isvalid usage date datetime created modified source url "
    "license author note notes comment comments sha256 md5 hash checksum folder dir directory corruption severity "
    "epoch seed"
)
LOGITS = _names("logits logit logprobs logprob logprobabilities logsoftmax logp")
PROBABILITIES = _names("probabilities probability probs prob probas proba smx softmax yprob yproba predprobs p")
OUTPUTS = _names("outputs output out scores score yscore predictions prediction preds pred ypred class")

IMAGE_SUFFIX = "(?i:" + "|".join(map(re.escape, sorted(SUFFIXES))) + ")"
_IMAGE_NAME = re.compile(f".{IMAGE_SUFFIX}$")


def key(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def is_index_name(name: str) -> bool:
    """pandas leaves its index unnamed, and calls it 'Unnamed: 0' after a round trip."""
    return key(name) in INDICES or bool(re.fullmatch(r"|unnamed\d+|indexlevel\d+", key(name)))


def has_image_suffix(cell: str) -> bool:
    return bool(_IMAGE_NAME.search(cell))
