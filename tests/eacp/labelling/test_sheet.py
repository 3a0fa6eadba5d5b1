from eacp.conformal.classes.names import Classes
from eacp.labelling.sheet import SheetLine, classes_of, read_sheet, write_sheet


def test_adding_rows_keeps_labels_and_notes_and_writes_no_formula(tmp_path):
    sheet = tmp_path / "sheet.csv"
    sheet.write_text("Week 7;;\n\nLabel;ID;note\n=cat;a.png;blurred\n-1;b.png;\nn/a;c.png;\n", encoding="utf-16")
    write_sheet(sheet, [*read_sheet(sheet), SheetLine("=d.png")])
    lines = ["id,label,note", "a.png,'=cat,blurred", "b.png,-1,", "c.png,n/a,", "./=d.png,,"]
    assert sheet.read_text().splitlines() == lines
    assert classes_of(read_sheet(sheet), Classes(3, ["dog", "=cat", "-1"])) == [[1], [2], None, None]
