# The fields that kubeadm writes into its static pods: etcd's, the API server's, and a controller's or the scheduler's.
apiVersion: v1
kind: Pod
metadata:
  name: store
  namespace: kube-system
  creationTimestamp: null
  labels: { component: store, tier: control-plane }
  annotations: { kubeadm.kubernetes.io/etcd.advertise-client-urls: "https://127.0.0.1:2379" }
spec:
  hostNetwork: true
  priority: 2000001000
  priorityClassName: system-node-critical
  securityContext: { seccompProfile: { type: RuntimeDefault } }
  containers:
    - name: store
      image: volumelet.test/busybox:1
      ports: [{ name: probe-port, containerPort: 2381, protocol: TCP }]
      resources: { requests: { cpu: 100m, memory: 100Mi, ephemeral-storage: 100Mi } }
      livenessProbe: { httpGet: { host: 127.0.0.1, path: "/health?exclude=NOSPACE", port: probe-port, scheme: HTTP } }
      startupProbe:
        httpGet: { host: 127.0.0.1, path: /readyz, port: probe-port, scheme: HTTP }
        failureThreshold: 24
        initialDelaySeconds: 10
        timeoutSeconds: 15
      volumeMounts: [{ name: data, mountPath: /var/lib/store }]
  volumes: [{ name: data, hostPath: { path: /var/lib/store, type: DirectoryOrCreate } }]
status: {}
---
apiVersion: v1
kind: Pod
metadata: { name: api, namespace: kube-system, creationTimestamp: null }
spec:
  hostNetwork: true
  priority: 2000001000
  priorityClassName: system-node-critical
  securityContext: { seccompProfile: { type: RuntimeDefault } }
  containers:
    - name: api
      image: volumelet.test/busybox:1
      ports: [{ name: probe-port, containerPort: 6443, protocol: TCP }]
      resources: { requests: { cpu: 250m } }
      readinessProbe: { httpGet: { host: 127.0.0.1, path: /readyz, port: 6443, scheme: HTTPS }, periodSeconds: 1 }
      volumeMounts: [{ name: certs, mountPath: /etc/pki, readOnly: true }]
  volumes: [{ name: certs, hostPath: { path: /var/lib/pki, type: DirectoryOrCreate } }]
status: {}
---
apiVersion: v1
kind: Pod
metadata: { name: controller, namespace: kube-system, creationTimestamp: null }
spec:
  hostNetwork: true
  priorityClassName: system-node-critical
  securityContext:
    { runAsUser: 998, runAsGroup: 998, supplementalGroups: [997], seccompProfile: { type: RuntimeDefault } }
  containers:
    - name: controller
      image: volumelet.test/busybox:1
      resources: {}
      securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: [ALL] } }
      volumeMounts: [{ name: kubeconfig, mountPath: /etc/controller.conf, readOnly: true }]
  volumes: [{ name: kubeconfig, hostPath: { path: /run/controller.conf, type: FileOrCreate } }]
status: {}
