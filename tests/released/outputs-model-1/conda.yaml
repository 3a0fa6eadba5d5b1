channels:
- conda-forge
dependencies:
- python=3.11.7
- pip<=23.2.1
- pip:
  - mlflow==3.18.2
  - numpy<3,>=2.4
  - scipy<2,>=1.17
name: mlflow-env
