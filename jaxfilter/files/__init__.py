"""Model files, data files and results as frames.

It knows `spec` and no other folder. Reading or checking a file does not load JAX.
"""

from jaxfilter.files.data.clock import Clock
from jaxfilter.files.data.dataset import Dataset, Experiment
from jaxfilter.files.data.frames import to_frame
from jaxfilter.files.data.reader import read_data
from jaxfilter.files.errors import FileError, FileWarning
from jaxfilter.files.model.model_file import ModelFile, load_model, model_template
from jaxfilter.files.writing import write_csv

__all__ = [
    "Clock",
    "Dataset",
    "Experiment",
    "FileError",
    "FileWarning",
    "ModelFile",
    "load_model",
    "model_template",
    "read_data",
    "to_frame",
    "write_csv",
]
