# The server, on the node that holds shard-01. Give it one --worker for each worker's Service.
apiVersion: v1
kind: Service
metadata:
  name: server
spec:
  selector: {fedvi/site: server}
  ports:
    - {name: grpc, port: 7000}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: server
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {fedvi/site: server}
  template:
    metadata:
      labels: {fedvi/site: server}
    spec:
      nodeSelector: {fedvi/shard-01: "true"}
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      containers:
        - name: fedvi
          image: fedvi:local
          args:
            - server
            - /shard
            - --worker=worker-2:7070
            - --listen=0.0.0.0:7000
            - --state=/state
            - --tls=/kit
          ports:
            - containerPort: 7000
          # Kubernetes' own gRPC probe cannot present a certificate.
          readinessProbe:
            exec:
              command: [python3, -m, fedvi_common.wire.probe, "localhost:7000", /kit]
            periodSeconds: 5
            timeoutSeconds: 20
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: shard, mountPath: /shard, readOnly: true}
            - {name: kit, mountPath: /kit, readOnly: true}
            - {name: state, mountPath: /state}
      volumes:
        - name: shard
          hostPath: {path: /srv/fedvi/shard-01, type: File}
        - name: kit
          secret: {secretName: server-kit, defaultMode: 0440}
        - name: state
          persistentVolumeClaim: {claimName: server-state}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: server-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
