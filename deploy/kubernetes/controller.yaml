# The controller. It needs the secrets mgcc-server, mgcc-viewer and mgcc-ray: see docs/how-to/deploy.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: mgcc
data:
  serve.yaml: |
    format: 1
    cases: [island33]
    listen: 0.0.0.0:50051
    metrics: 0.0.0.0:9464
    credentials: /etc/mgcc/server
    store: /var/lib/mgcc/store.sqlite
    ray: mgcc-ray-head-svc:6379
    workers: 2
    log_format: json
---
apiVersion: v1
kind: Service
metadata:
  name: mgcc
spec:
  selector: {app.kubernetes.io/name: mgcc}
  # The pod is also unready while its Ray node is down, and the agents must still get through.
  publishNotReadyAddresses: true
  ports:
    - {name: grpc, port: 50051}
    - {name: https, port: 9464}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mgcc
spec:
  replicas: 1 # a second one would be a second controller, with a store of its own
  serviceName: mgcc
  selector:
    matchLabels: {app.kubernetes.io/name: mgcc}
  volumeClaimTemplates:
    - metadata: {name: store}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
  template:
    metadata:
      labels: {app.kubernetes.io/name: mgcc, mgcc/ray-node: "true"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      shareProcessNamespace: true # Ray's driver finds its node in the list of processes
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # mgcc must run on a node of the cluster. This sidecar is one, and takes no work.
        - name: ray
          image: mgcc:0.1.0
          restartPolicy: Always
          command: [mgcc, node]
          args: ["--join=mgcc-ray-head-svc:6379", "--ip=$(POD_IP)", --port=6380, --cpus=0]
          envFrom:
            - secretRef: {name: mgcc-ray}
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          startupProbe:
            tcpSocket: {port: 6380}
            periodSeconds: 2
            failureThreshold: 150
          resources:
            requests: {cpu: 100m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: shm, mountPath: /dev/shm}
      containers:
        - name: controller
          image: mgcc:0.1.0
          command: [mgcc, serve, --config, /etc/mgcc/config/serve.yaml]
          envFrom:
            - secretRef: {name: mgcc-ray}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: https, containerPort: 9464}
          # Both ports demand TLS and a known caller, which the kubelet's own probes are not.
          startupProbe:
            exec:
              command: [mgcc, status, --controller, "127.0.0.1:50051", --credentials, /etc/mgcc/viewer]
            periodSeconds: 5
            timeoutSeconds: 15
            failureThreshold: 60
          readinessProbe:
            exec:
              command: [mgcc, status, --controller, "127.0.0.1:50051", --credentials, /etc/mgcc/viewer]
            periodSeconds: 30
            timeoutSeconds: 15
          livenessProbe:
            exec:
              command: [mgcc, status, --controller, "127.0.0.1:50051", --credentials, /etc/mgcc/viewer]
            periodSeconds: 30
            timeoutSeconds: 15
            failureThreshold: 4
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: store, mountPath: /var/lib/mgcc}
            - {name: config, mountPath: /etc/mgcc/config}
            - {name: server, mountPath: /etc/mgcc/server}
            - {name: viewer, mountPath: /etc/mgcc/viewer}
            - {name: tmp, mountPath: /tmp}
            - {name: shm, mountPath: /dev/shm}
      volumes:
        - {name: config, configMap: {name: mgcc}}
        - {name: server, secret: {secretName: mgcc-server, defaultMode: 288}} # 0440
        - {name: viewer, secret: {secretName: mgcc-viewer, defaultMode: 288}}
        - {name: tmp, emptyDir: {}}
        - {name: shm, emptyDir: {medium: Memory}}
