import pickle

from eacp.errors import InputError, setting, spelling_settings
from flows.cli.command import as_flag
from flows.forms.fields import as_field


def test_each_front_end_spells_a_setting_in_its_own_way():
    made = InputError(f"--model is no file. Give {setting('none_labels')}, or {setting('outputs', 'logits')}.")
    error = pickle.loads(pickle.dumps(made))
    with spelling_settings(as_flag):
        assert str(error) == "--model is no file. Give --none-label, or --outputs logits."
    with spelling_settings(as_field):
        assert str(error) == "--model is no file. Give 'None labels', or 'Outputs' set to logits."
    assert str(error) == "--model is no file. Give none_labels=, or outputs=logits."
