version: "2"
linters:
  default: standard
  enable: [bodyclose, copyloopvar, depguard, errorlint, forbidigo, gocritic, misspell, nilnesserr, revive, unconvert, unparam, wastedassign]
  settings:
    errcheck:
      check-type-assertions: true
      exclude-functions: [golang.org/x/sys/windows.CloseHandle] # like Close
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
