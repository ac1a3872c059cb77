# A whole job, for the Dask Kubernetes operator. Set the image and the job's arguments; each is
# written once. The pods share no volume. See README.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dask-whiten
spec:
  job:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: &user
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        seccompProfile: {type: RuntimeDefault}
      volumes: &volumes
        - name: tmp  # each pod's own; a worker spills to it
          emptyDir: {}
      containers:
        - name: job
          image: &image dask-whiten:local
          # The operator sets DASK_SCHEDULER_ADDRESS here and in the workers.
          args: [dask-whiten, run, "s3://my-bucket/input.parquet", "s3://my-bucket/whitened.zarr",
                 --coords, "lon,lat", --target, temp]
          env:
            # This pod can start while the scheduler's is still waiting for a node.
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 600s}
          envFrom: &credentials
            - secretRef: {name: dask-whiten-storage, optional: true}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: &mounts
            - {name: tmp, mountPath: /tmp}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --host, $(POD_IP),
                     --nthreads, "2", --memory-limit, 4GiB,
                     --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              env:
                - &pod-ip
                  name: POD_IP
                  valueFrom:
                    fieldRef: {fieldPath: status.podIP}
              envFrom: *credentials
              resources:
                requests: {cpu: "2", memory: 4608Mi, ephemeral-storage: 50Gi}
                limits: {memory: 4608Mi}
              securityContext: *confined
              volumeMounts: *mounts
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          volumes: *volumes
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler, --host, $(POD_IP), --port, "8786",
                     --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              env: [*pod-ip]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
              readinessProbe:
                tcpSocket: {port: tcp-comm}
                periodSeconds: 10
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
              securityContext: *confined
              volumeMounts: *mounts
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dask-whiten
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
---
# Whoever reaches a scheduler or a worker can run code, so admit only this job's own pods.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dask-whiten
spec:
  podSelector: &own-pods
    matchLabels:
      dask.org/cluster-name: dask-whiten
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: *own-pods
