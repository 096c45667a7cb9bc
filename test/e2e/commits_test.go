//go:build linux

package e2e

import (
	"strings"
	"syscall"
	"testing"

	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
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

func TestCommitSigningFailureIsExplained(t *testing.T) {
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

func TestCommitWithReplacedKeyIsExplained(t *testing.T) {
	w := running(t)
	former := strings.TrimSpace(string(ssh.MarshalAuthorizedKey(testbed.NewSSHSigner().PublicKey())))
	w.signingRepository("gpg.ssh.program", w.Program, "user.signingkey", "key::"+former+" "+listedKey)
	w.exits(128, "hwagent: the signing key is not available on YubiKey 12345678", "sh", "-c", signedCommit)
}

func TestCommitWithKeyFileNeedsNoAgent(t *testing.T) {
	w := running(t)
	w.agent.Kill()
	w.keygen("own-key", "ed25519")
	w.signingRepository("gpg.ssh.program", w.Program, "user.signingkey", w.Path("own-key.pub"))
	w.Run("sh", "-c", signedCommit)
}

// firstKeySettings make git sign with the first key of the agent, as its manual suggests.
var firstKeySettings = []string{"gpg.ssh.defaultKeyCommand", "ssh-add -L"}

// signedBy checks which key has signed the last commit.
func (w *world) signedBy(key ssh.PublicKey) {
	w.t.Helper()
	w.Write(w.Path("signers"), append([]byte("alice@example.com "), ssh.MarshalAuthorizedKey(key)...))
	verified := w.Run("git", "-C", "repo", "-c", "gpg.ssh.allowedSignersFile="+w.Path("signers"), "verify-commit", "HEAD")
	w.Has(verified, `Good "git" signature for alice@example.com`)
}

func TestUsersFirstKeySignsCommitsWithUpstream(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	own := w.startSSHAgent("upstream.sock", "first", "second")
	w.serve("--upstream", w.Path("upstream.sock"))
	w.signingRepository(firstKeySettings...)
	w.Run("sh", "-c", signedCommit)
	w.signedBy(own[0])
	w.prompts(0)

	// A library may be logging in to a node, so it still gets the certificate first.
	equal(t, "listed", w.list(), listedBoth+"\nfirst\nsecond")
}

func TestUsersFirstKeySignsCommitsOnNode(t *testing.T) {
	for _, version := range []string{"current", "without session binds"} {
		t.Run(version, func(t *testing.T) {
			w, _ := withValidLogin(t)
			if version != "current" {
				w.useOldSSH()
			}
			own := w.startSSHAgent("desktop.sock", "first", "second")
			w.Env = append(w.Env, "SSH_AUTH_SOCK="+w.Path("desktop.sock"))
			w.signingRepository(firstKeySettings...)
			listed := w.ssh("-A", "node.example.com", "cd "+w.Dir+" && "+signedCommit+" && ssh-add -l")
			w.signedBy(own[0])
			w.Has(listed, "YubiKey", "second")
		})
	}
}
