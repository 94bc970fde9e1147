# The configuration of volumelet.service. After a change: systemctl restart volumelet. Pods keep running.
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration

# Manifests in this directory become pods.
staticPodPath: /etc/volumelet/manifests

# The runtime's socket, or "none" for volumes without containers.
# containerRuntimeEndpoint: unix:///run/containerd/containerd.sock

# It must be the runtime's. containerd 2 says its own; for an older one with SystemdCgroup = true, set systemd.
# cgroupDriver: cgroupfs

# With systemd-resolved, pods need the file that names the real servers.
# resolvConf: /run/systemd/resolve/resolv.conf

# volumePluginDir: /usr/libexec/kubernetes/kubelet-plugins/volume/exec
# maxPods: 110

# /healthz and /metrics, on loopback. 0 turns them off.
# healthzPort: 10248
