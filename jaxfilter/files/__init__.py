"""Model files, data files, PEtab problems and results as frames.

It knows `spec`, and hands a problem to `identification`. Reading or checking a file does not load
JAX.
"""

from jaxfilter.files.data.clock import Clock
from jaxfilter.files.data.dataset import Dataset, Experiment
from jaxfilter.files.data.frames import to_frame
from jaxfilter.files.data.reader import read_data
from jaxfilter.files.errors import FileError, FileWarning
from jaxfilter.files.loading import load_model
from jaxfilter.files.model.model_file import ModelFile, model_template
from jaxfilter.files.petab.problem import PetabProblem, load_petab
from jaxfilter.files.sbml.sbml_file import SbmlFile
from jaxfilter.files.writing import write_csv

__all__ = [
    "Clock",
    "Dataset",
    "Experiment",
    "FileError",
    "FileWarning",
    "ModelFile",
    "PetabProblem",
    "SbmlFile",
    "load_model",
    "load_petab",
    "model_template",
    "read_data",
    "to_frame",
    "write_csv",
]
