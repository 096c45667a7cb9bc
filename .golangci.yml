version: "2"
linters:
  default: standard
  enable: [bodyclose, copyloopvar, depguard, errorlint, forbidigo, gocritic, misspell, nilnesserr, revive, unconvert, unparam, wastedassign]
  settings:
    errcheck:
      check-type-assertions: true
      exclude-functions: [golang.org/x/sys/windows.CloseHandle] # This is like Close, whose error is not checked either.
    forbidigo:
      forbid:
        - pattern: ^any$
          msg: use a real type
        - pattern: ^synctest\.Test$
          msg: use faketime.Test, which does not crash the race detector
    revive:
      rules: [{name: exported}, {name: package-comments}, {name: indent-error-flow}, {name: error-strings}, {name: receiver-naming}]
    # Imports point one way: see docs/architecture.md.
    depguard:
      rules:
        only-yubikey-talks-to-cards:
          files: ["!$test", "!**/internal/yubikey/**", "!**/test/**"]
          deny:
            - {pkg: github.com/go-piv/piv-go, desc: go through internal/yubikey}
            - {pkg: hwagent/internal/yubikey/pcsc, desc: go through internal/yubikey}
        endpoints-only-translate:
          files: ["**/sshagent/*.go", "**/pivagent/rpc/*.go"]
          deny:
            - {pkg: hwagent/internal/card, desc: go through pivagent}
            - {pkg: hwagent/internal/yubikey, desc: go through pivagent}
            - {pkg: hwagent/cache, desc: go through pivagent}
            - {pkg: hwagent/internal/prompt, desc: go through pivagent}
        no-command-imports-another: # Only cmd/hwagent may import a command.
          files: ["!**/cmd/hwagent/*.go", "!**/test/**"]
          deny:
            - {pkg: hwagent/internal/command, desc: move what is shared out of internal/command}
            - {pkg: github.com/spf13, desc: only cmd/hwagent handles flags}
        daemon-core-knows-no-ssh-setup:
          files: ["**/pivagent/**", "**/sshagent/*.go", "**/cache/*.go", "**/certs/*.go", "**/internal/{card,pin,yubikey,prompt}/**"]
          deny:
            - {pkg: hwagent/internal/sshsetup, desc: the core is told what it needs}
            - {pkg: hwagent/internal/openssh/sshconfig, desc: the core does not interpret ssh's configuration}
            - {pkg: hwagent/internal/route$, desc: route tells the daemon through route/intent}
            - {pkg: hwagent/internal/teleport/tsh$, desc: the daemon does not run tsh}
            - {pkg: hwagent/internal/teleport/nodes, desc: the daemon does not run tsh}
            - {pkg: hwagent/internal/teleport/login, desc: the daemon does not run tsh}
        openssh-knows-nothing-of-teleport:
          files: ["**/internal/openssh/**"]
          list-mode: lax
          allow: [hwagent/internal/openssh, hwagent/internal/platform, hwagent/internal/files, hwagent/internal/text]
          deny:
            - {pkg: hwagent/, desc: openssh is below the rest}
        platform-is-lowest:
          files: ["!$test", "**/internal/platform/**"]
          list-mode: lax
          allow: [hwagent/internal/platform, hwagent/internal/text]
          deny:
            - {pkg: hwagent/, desc: platform is below the rest}
        sshsetup-only-writes-files:
          files: ["**/internal/sshsetup/**"]
          deny:
            - {pkg: hwagent/internal/teleport/tsh$, desc: sshsetup runs in the daemon}
            - {pkg: hwagent/internal/route, desc: the generated files decide nothing}
        teleport-does-not-route:
          files: ["**/internal/teleport/**"]
          deny:
            - {pkg: hwagent/internal/route, desc: route imports teleport}
        nothing-simulated-is-shipped:
          files: ["!$test", "!**/test/**"]
          deny:
            - {pkg: hwagent/test, desc: for tests only}
            - {pkg: hwagent/internal/card/fake, desc: for tests only}
            - {pkg: hwagent/internal/faketime, desc: for tests only}
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
