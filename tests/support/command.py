from typer.testing import CliRunner

from fl_geomedian.cli import app


def invoke(*words):
    return CliRunner().invoke(app, [str(word) for word in words])
