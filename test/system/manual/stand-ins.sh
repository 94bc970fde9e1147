# All that is not real in the test of the getting-started page. The guest has no network, and its user is root.

sudo() { "$@"; }

# Debian's packages are unpacked already, so only the work of their install scripts is left. Ours goes through dpkg.
apt() {
  case "$*" in
    update) ;;
    "install -y containerd containernetworking-plugins curl")
      # Debian would choose the nft variant, for which the guest's kernel has no NAT.
      ln -sf xtables-legacy-multi /usr/sbin/iptables
      ln -sf xtables-legacy-multi /usr/sbin/ip6tables
      systemctl start containerd
      # In place of the pulls: busybox, under the names of the page's image and of containerd's sandbox image.
      ctr --namespace k8s.io images import "$SHARED/images.tar"
      ;;
    "install -y ./volumelet_"*.deb)
      mkdir -p /var/lib/dpkg/updates
      touch /var/lib/dpkg/status
      dpkg --force-depends --install "$3"
      ;;
    *) echo "no stand-in for: apt $*"; return 1 ;;
  esac
}

# The download of Node is an empty archive, since the guest builds nothing.
curl() {
  case "$*" in
    *https://nodejs.org/*) tar -cz --files-from /dev/null ;;
    *) command curl "$@" ;;
  esac
}

# The test has run this very command before the boot, where it is much faster.
npm() {
  [ "$*" = "run deb" ] && cp "$SHARED"/volumelet_*.deb .
}
