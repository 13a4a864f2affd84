# Runs the doctor and the benchmarks on a GPU:
#   docker build -t torchsketch . && docker run --rm --gpus all torchsketch
FROM nvidia/cuda:13.0.1-base-ubuntu24.04 AS build

# The versions are those of the base image's release.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ make python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*
COPY . /source
WORKDIR /source
# torch brings the CUDA libraries that CuPy needs too.
RUN python3 -m venv /opt/torchsketch \
    && /opt/torchsketch/bin/pip install --no-cache-dir torch==2.13.0 ".[cupy13]"

FROM nvidia/cuda:13.0.1-base-ubuntu24.04

# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 10001 torchsketch
COPY --from=build /opt/torchsketch /opt/torchsketch
ENV PATH=/opt/torchsketch/bin:$PATH
USER 10001
WORKDIR /home/torchsketch
ARG ARCHITECTURES="sm_80 sm_86 sm_89 sm_90"
# Each architecture is a word of its own.
# hadolint ignore=SC2086
RUN torchsketch doctor --warm $ARCHITECTURES
CMD ["torchsketch", "bench", "--gpu", "--out", "results"]
