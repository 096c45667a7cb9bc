# Read by scripts/package, which sets the variables.
name: hwagent
version: ${VERSION}
version_schema: none
arch: ${ARCH}
section: net
maintainer: The hwagent project
license: Apache-2.0
description: |-
  YubiKey agent for Teleport and SSH
  Lets ssh, git and tsh sign with the Teleport key on a YubiKey, behind one
  PIN prompt. Each user starts it with "hwagent install".
contents:
  - {src: "${STAGE}/bin/hwagent", dst: /usr/bin/hwagent, expand: true}
  - {src: "${STAGE}/lib/systemd/user/*", dst: /usr/lib/systemd/user/, expand: true}
  - {src: "${STAGE}/share/man/man1/hwagent.1.gz", dst: /usr/share/man/man1/, expand: true}
  - {src: "${STAGE}/share/doc/hwagent", dst: /usr/share/doc/hwagent, type: tree, expand: true}
  - {src: "${STAGE}/share/bash-completion/completions/hwagent", dst: /usr/share/bash-completion/completions/, expand: true}
  - {src: "${STAGE}/share/fish/vendor_completions.d/hwagent.fish", dst: /usr/share/fish/vendor_completions.d/, expand: true}
  - {src: "${STAGE}/share/zsh/site-functions/_hwagent", dst: /usr/share/zsh/vendor-completions/, expand: true, packager: deb}
  - {src: "${STAGE}/share/zsh/site-functions/_hwagent", dst: /usr/share/zsh/site-functions/, expand: true, packager: rpm}
rpm:
  buildhost: localhost # Otherwise the build machine's name goes into the package.
overrides:
  deb:
    depends: ["libc6 (>= ${GLIBC})", libpcsclite1, pcscd]
    recommends: [openssh-client, pinentry-gnome3 | pinentry-qt | pinentry-gtk2]
    suggests: [yubikey-manager]
  rpm:
    depends: ["glibc >= ${GLIBC}", pcsc-lite-libs, pcsc-lite, pcsc-lite-ccid]
    recommends: [openssh-clients, (pinentry-gnome3 or pinentry-qt)]
    suggests: [yubikey-manager]
