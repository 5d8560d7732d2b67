# Two outbreaks, simulated case by case with beta = 0.6 and gamma = 0.2, and counted with sd = 2.
# In the second, contacts are halved on day 6.
format_version: 2.0.0
model_files:
  outbreak: {language: sbml, location: model.xml}
parameter_files: [parameters.tsv]
condition_files: [conditions.tsv]
experiment_files: [experiments.tsv]
observable_files: [observables.tsv]
measurement_files: [measurements.tsv]
