# A whole job on one machine. See README.md for the variables.
#
# The containers share one network namespace and talk over its loopback interface, which neither
# the host nor any other container can reach. Publish no port: whoever reaches one can run code.
name: dask-whiten

x-common: &common
  image: dask-whiten:local
  pull_policy: never
  user: ${RUN_AS:-1000:1000}
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    DASK_SCHEDULER_ADDRESS: tcp://127.0.0.1:8786

# Only the input and the output are shared. A worker spills to its own /tmp.
x-data: &data
  - ${DATA_DIR:?set DATA_DIR to the absolute path of the folder that holds the input}:/data

services:
  scheduler:
    <<: *common
    command: >-
      dask scheduler --host 127.0.0.1 --port 8786
      --no-dashboard --dashboard-address 127.0.0.1:0
    deploy: &coordinator
      resources:
        limits:
          memory: 4096M

  worker:
    <<: *common
    command: >-
      dask worker --host 127.0.0.1 --nthreads 2 --memory-limit 4GiB --death-timeout 60
      --no-dashboard --dashboard-address 127.0.0.1:0
    network_mode: service:scheduler
    volumes: *data
    depends_on: [scheduler]
    deploy:
      replicas: ${WORKERS:-2}
      resources:
        limits:
          memory: 4608M

  job:
    <<: *common
    command: >-
      dask-whiten run /data/${INPUT:-input.parquet} /data/${OUTPUT:-whitened.zarr}
      --coords ${COORDS:-lon,lat} --target ${TARGET:?set TARGET to the column to whiten}
      ${OPTIONS:-}
    network_mode: service:scheduler
    volumes: *data
    depends_on: [worker]
    deploy: *coordinator
