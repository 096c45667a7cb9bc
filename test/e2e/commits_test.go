//go:build linux

package e2e

import (
	"strings"
	"syscall"
	"testing"

	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/testbed"
)

// signedCommit is the shell command for a signed commit in the repository that signingRepository makes.
const signedCommit = "git -C repo commit -q -S --allow-empty -m signed"

// signingRepository makes a repository that signs with SSH keys. settings are pairs of a name and a value.
func (w *world) signingRepository(settings ...string) {
	w.t.Helper()
	w.Run("git", "init", "-q", "repo")
	settings = append(settings, "user.name", "Alice", "user.email", "alice@example.com", "gpg.format", "ssh")
	for i := 0; i < len(settings); i += 2 {
		w.Run("git", "-C", "repo", "config", settings[i], settings[i+1])
	}
}

func TestACommitThatCannotBeSignedSaysWhy(t *testing.T) {
	w := running(t)
	key := strings.TrimSpace(w.Run("hwagent", "key"))
	w.signingRepository("gpg.ssh.program", w.Program, "user.signingkey", "key::"+key)
	fails := func(reason string) {
		t.Helper()
		w.Lacks(w.exits(128, "hwagent: "+reason, "sh", "-c", signedCommit), "No private key")
	}

	w.PCSC.Unplug(testbed.USB1)
	w.Eventually("the card is gone", func() bool { return w.list() == "" })
	fails("YubiKey 12345678 is not plugged in")
	w.PCSC.Plug(testbed.USB1, w.card)
	w.awaitListed(listedKey)

	w.Check(w.SSH().Lock([]byte("secret")))
	fails("the agent is locked")
	w.Check(w.SSH().Unlock([]byte("secret")))

	w.Check(w.agent.Process.Signal(syscall.SIGSTOP))
	fails("the agent does not answer")
	w.agent.Kill()
	fails("the agent is not running")

	// Without its comment, the key is recognized by the login.
	w.Write(w.Path("key.pub"), ssh.MarshalAuthorizedKey(w.key.SSH()))
	w.Run("git", "-C", "repo", "config", "user.signingkey", w.Path("key.pub"))
	fails("the agent is not running")

	// Another agent may have the key, as a forwarded one does.
	w.serve()
	w.Run("env", "HWAGENT_SSH_SOCKET="+w.Path("absent.sock"), "sh", "-c", signedCommit)
}

func TestACommitWithAKeyThatTheCardNoLongerHasSaysSo(t *testing.T) {
	w := running(t)
	former := strings.TrimSpace(string(ssh.MarshalAuthorizedKey(testbed.NewSSHSigner().PublicKey())))
	w.signingRepository("gpg.ssh.program", w.Program, "user.signingkey", "key::"+former+" "+listedKey)
	w.exits(128, "hwagent: the signing key is not available on YubiKey 12345678", "sh", "-c", signedCommit)
}

func TestACommitWithAKeyFileNeedsNoAgent(t *testing.T) {
	w := running(t)
	w.agent.Kill()
	w.keygen("own-key", "ed25519")
	w.signingRepository("gpg.ssh.program", w.Program, "user.signingkey", w.Path("own-key.pub"))
	w.Run("sh", "-c", signedCommit)
}
