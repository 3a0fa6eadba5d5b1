# From the repository's root: docker build --file deployments/Dockerfile --tag eacp .
FROM python:3.11-slim

# OpenCV, which the corruptions need, links against these.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libgl1 libglib2.0-0 \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY deployments/hatch_build.py deployments/
COPY eacp eacp
COPY tasks tasks
COPY flows flows
RUN pip install --no-cache-dir --constraint constraints.txt '.[auth,corruptions,hf,postgres,ray,wilds]'

RUN useradd --create-home eacp
USER eacp
WORKDIR /data
EXPOSE 4200 5000
CMD ["eacp", "--help"]
