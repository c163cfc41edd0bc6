# Untried as an image: see docs/installing.md.
FROM debian:12-slim
RUN apt-get update && apt-get install -y --no-install-recommends make ca-certificates
COPY . /opt/mak_mpi
RUN cd /opt/mak_mpi && make install && .venv/bin/pip install astropy-healpix
ENV PATH=/opt/mak_mpi/.venv/bin:$PATH OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
WORKDIR /data
CMD ["python", "-m", "mak_mpi", "doctor"]
