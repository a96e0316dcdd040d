# One worker, on the node that holds its shard. For another, replace worker-2 and shard-02.
apiVersion: v1
kind: Service
metadata:
  name: worker-2
spec:
  selector: {fedvi/site: worker-2}
  ports:
    - {name: grpc, port: 7070}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: worker-2
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {fedvi/site: worker-2}
  template:
    metadata:
      labels: {fedvi/site: worker-2}
    spec:
      nodeSelector: {fedvi/shard-02: "true"}
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      containers:
        - name: fedvi
          image: fedvi:local
          args:
            - worker
            - /shard
            - --listen=0.0.0.0:7070
            - --tls=/kit
          ports:
            - containerPort: 7070
          # Kubernetes' own gRPC probe cannot present a certificate.
          readinessProbe:
            exec:
              command: [python3, -m, fedvi_common.wire.probe, "localhost:7070", /kit]
            periodSeconds: 5
            timeoutSeconds: 20
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: shard, mountPath: /shard, readOnly: true}
            - {name: kit, mountPath: /kit, readOnly: true}
      volumes:
        - name: shard
          hostPath: {path: /srv/fedvi/shard-02, type: File}
        - name: kit
          secret: {secretName: worker-2-kit, defaultMode: 0440}
