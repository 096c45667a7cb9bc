//go:build linux

package testbed

import (
	"path/filepath"

	"golang.org/x/crypto/ssh/agent"

	"hwagent/internal/platform/socket"
)

// AwaitSocket waits until something listens on path.
func (b *Bed) AwaitSocket(path string) {
	b.Helper()
	b.Eventually("something listens on "+path, func() bool {
		_, alive := socket.Owner(path)
		return alive
	})
}

// OpenSSHAgent starts OpenSSH's own agent.
func (b *Bed) OpenSSHAgent(path string, args ...string) *Process {
	b.Helper()
	p := b.Start(b.Command("ssh-agent", append([]string{"-D", "-a", path}, args...)...))
	b.AwaitSocket(path)
	return p
}

// Ykcs11Agent starts OpenSSH's agent on SSHSocket, with Yubico's PKCS #11 module
// logged in to the card.
func (b *Bed) Ykcs11Agent() agent.ExtendedAgent {
	b.Helper()
	module := Find("/usr/lib/*/libykcs11.so", "/usr/lib/*/libykcs11.so.2")
	b.Need(module != "", "ykcs11")
	b.Write(filepath.Join(filepath.Dir(b.SSHSocket), "placeholder"), nil)
	b.Env = append(b.Env, "SSH_PKCS11_HELPER="+Find("/usr/lib/openssh/ssh-pkcs11-helper"))
	openssh := b.OpenSSHAgent(b.SSHSocket, "-P", "*")
	add := b.Command("ssh-add", "-s", module)
	add.Env = append(add.Env, "SSH_ASKPASS_REQUIRE=force", "SSH_ASKPASS="+b.Script("askpass", "echo '"+PIN+"'"))
	if p := b.Start(add); p.Status() != 0 {
		b.Fatal("ssh-add -s: " + p.Output.String() + openssh.Output.String())
	}
	return b.SSH()
}
