//go:build linux

package e2e

import (
	"bytes"
	"io"
	"net"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"
	"google.golang.org/grpc/codes"

	"hwagent/internal/openssh/wire"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

func newClient(conn net.Conn) agent.ExtendedAgent { return agent.NewClient(conn) }

// addedKey returns a new software key to add to an agent.
func addedKey(comment string) agent.AddedKey {
	return agent.AddedKey{PrivateKey: virtualkey.NewSigner(virtualkey.P256), Comment: comment}
}

// keygen makes a key file, whose comment is its name.
func (w *world) keygen(name, kind string) ssh.PublicKey {
	w.t.Helper()
	w.Run("ssh-keygen", "-q", "-t", kind, "-N", "", "-C", name, "-f", name)
	key, _, _, _, err := ssh.ParseAuthorizedKey([]byte(w.read(w.Path(name + ".pub"))))
	w.Check(err)
	return key
}

// callAgent sends one raw agent message, and returns the answer.
func (w *world) callAgent(conn net.Conn, message []byte) []byte {
	w.t.Helper()
	answer, err := wire.Call(conn, message, wire.MaxMessage)
	w.Check(err)
	return answer
}

// addAndRemoveLikeTsh adds a software key and its certificate to the agent, signs, and removes them, as tsh does at
// login and logout.
func (w *world) addAndRemoveLikeTsh() {
	w.t.Helper()
	client := w.SSH()
	key := addedKey("teleport:proxy.example.com:example.com:bob")
	signer, err := ssh.NewSignerFromKey(key.PrivateKey)
	w.Check(err)
	w.Check(client.Add(key))
	key.Certificate = w.Certify(signer.PublicKey(), "bob", time.Hour)
	w.Check(client.Add(key))
	w.Check(testbed.SignSSH(client, key.Certificate))
	keys, err := client.List()
	w.Check(err)
	for _, key := range keys {
		if strings.HasPrefix(key.Comment, "teleport:") {
			w.Check(client.Remove(key))
		}
	}
	equal(w.t, "listed after logout", w.list(), listedBoth)
}

func TestAddedKeys(t *testing.T) {
	w := running(t)
	w.addAndRemoveLikeTsh()
	server := w.StartSSHD("node1")
	for _, kind := range []string{"ed25519", "ecdsa", "rsa"} {
		key := w.keygen(kind, kind)
		w.Write(w.Path(kind+"-cert.pub"), ssh.MarshalAuthorizedKey(w.Certify(key, kind, time.Hour)))
		w.Run("ssh-add", kind)
		w.Check(os.Remove(w.Path(kind)))
		w.Run("ssh", server.Args("true", "-o", "IdentitiesOnly=yes", "-i", kind+"-cert.pub")...)
	}
	w.Run("ssh-add", "-d", "ecdsa")
	equal(t, "listed", w.list(), listedBoth+"\ned25519\ned25519\nrsa\nrsa")
	w.fails(w.SSH().Remove(w.key.SSH()))
	w.Run("ssh-add", "-D")
	equal(t, "listed", w.list(), listedBoth)
	w.prompts(0)
}

func TestConstraints(t *testing.T) {
	w := running(t)
	key := w.keygen("mine", "ed25519")
	w.StartSSHD("node1")
	w.exits(1, "refused", "ssh-add", "-H", w.Path("home/.ssh/known_hosts"), "-h", "node1", "mine")
	w.awaitLog("does not enforce the constraint", 1)
	equal(t, "listed", w.list(), listedBoth)

	w.Run("ssh-add", "-c", "mine")
	w.Check(w.signSSH(key))
	w.User.Cancels()
	w.fails(w.signSSH(key))
	w.prompts(2)
	dialog := w.User.Dialogs()[0]
	equal(t, "a confirmation", dialog.Confirm, true)
	w.Has(dialog.Text, "mine", ssh.FingerprintSHA256(key), "Asked by")

	w.Run("ssh-add", "-t", "3", "mine")
	expiry := time.Now().Add(3 * time.Second)
	w.Check(w.signSSH(key))
	time.Sleep(time.Until(expiry))
	w.fails(w.signSSH(key))
	equal(t, "listed", w.list(), listedBoth)
}

func TestLockStopsBothSockets(t *testing.T) {
	w := running(t)
	softwareKey := w.keygen("mine", "ed25519")
	w.Run("ssh-add", "mine")
	w.Check(w.sign(ttl))
	w.Env = append(w.Env, "SSH_ASKPASS_REQUIRE=force", "SSH_ASKPASS="+w.Script("askpass", "echo secret"))
	w.Run("ssh-add", "-x")
	equal(t, "unlocked", w.card.Unlocked(), false)
	equal(t, "listed", w.list(), "")
	w.refused(w.sign(ttl), codes.FailedPrecondition, "ssh-add -X")
	w.fails(w.signSSH(w.key.SSH()))
	w.fails(w.signSSH(softwareKey))
	w.fails(w.SSH().Add(addedKey("x")))
	w.fails(w.SSH().RemoveAll())
	w.fails(w.SSH().Lock([]byte("another")))
	w.Has(w.runWithInput(1, testbed.PIN, "unlock"), "locked")

	// Guesses over separate connections wait for each other: 0.1 + 0.2 + 0.3 + 0.4 s.
	start := time.Now()
	var guesses []<-chan error
	for range 4 {
		client := w.SSH()
		guesses = append(guesses, background(func() error { return client.Unlock([]byte("guess")) }))
	}
	for _, guess := range guesses {
		w.fails(<-guess)
	}
	equal(t, "the guesses were rate-limited", time.Since(start) >= time.Second, true)

	w.Run("ssh-add", "-X")
	w.Check(w.signSSH(softwareKey))
	w.Check(w.sign(ttl))
	w.prompts(2)

	w.Run("hwagent", "lock")
	w.User.Pauses()
	done := background(func() error { return w.sign(ttl) })
	dialog := w.awaitPrompt(3)
	w.Run("ssh-add", "-x")
	w.refused(<-done, codes.FailedPrecondition, "locked")
	w.awaitClosed(dialog)
}

func TestLockDuringATouchWithholdsTheSignature(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{Touch: virtualkey.TouchAlways}).serve()
	touch := make(chan bool)
	w.card.SetTouchFunc(func() bool { return <-touch })
	done := background(func() error { return w.sign(ttl) })
	w.awaitLog("Touch your YubiKey", 1)
	w.Check(w.SSH().Lock([]byte("secret")))
	touch <- true
	w.refused(<-done, codes.FailedPrecondition, "locked")
	w.awaitLoggedOut()
}

func TestQueryExtension(t *testing.T) {
	w := running(t)
	want := []byte("\x1d\x00\x00\x00\x05query\x00\x00\x00\x18session-bind@openssh.com\x00\x00\x00\x12control-v1@hwagent")
	equal(t, "answer", string(w.callAgent(w.Dial(w.SSHSocket), wire.AppendString([]byte{27}, "query"))), string(want))
}

func TestGitAndFileSignatures(t *testing.T) {
	w := running(t)
	public := strings.TrimSpace(string(ssh.MarshalAuthorizedKey(w.key.SSH())))
	w.Write(w.Path("key.pub"), []byte(public))
	w.Write(w.Path("signers"), []byte("alice@example.com "+public))
	w.Write(w.Path("home/.gitconfig"), []byte("[user]\nname=Alice\nemail=alice@example.com\nsigningkey="+w.Path("key.pub")+
		"\n[gpg]\nformat=ssh\n[gpg \"ssh\"]\nallowedSignersFile="+w.Path("signers")))
	w.Run("git", "init", "-q", "repo")
	w.Run("git", "-C", "repo", "commit", "-q", "-S", "--allow-empty", "-m", "signed")
	w.Has(w.Run("git", "-C", "repo", "verify-commit", "HEAD"), `Good "git" signature`)
	w.Has(w.User.Dialogs()[0].Text, "Command: git -C repo commit", "For: git signature")

	w.Run("ssh-keygen", "-Y", "sign", "-n", "file", "-f", "key.pub", "signers")
	w.Run("sh", "-c", "ssh-keygen -Y verify -n file -f signers -I alice@example.com -s signers.sig < signers")
	w.awaitLog(`for="file signature (namespace \"file\")"`, 1)

	server := w.StartSSHD("node1")
	w.Run("git", "-c", "core.sshCommand=ssh -F "+server.Config, "clone", "-q", "node1:"+w.Path("repo"), "clone")
	w.prompts(1)
}

func TestDocumentedCommitSigningRecipe(t *testing.T) {
	w := running(t)
	retired := w.NewKey(w.card, 0x9a, virtualkey.Key{}) // This slot is listed first.
	_, section, _ := strings.Cut(w.read("../../docs/ssh.md"), "\n## Sign commits\n")
	section, _, _ = strings.Cut(section, "\n## ")
	var recipe string
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(section, -1) {
		recipe += block[1]
	}
	w.Write(w.Path("home/.gitconfig"), []byte("[user]\nname=Alice\nemail=alice@example.com\n"))
	w.Check(os.Symlink(w.Program, w.Path("bin/hwagent")))
	w.PrependBinToPath()
	output := w.Run("sh", "-ec", "unset SSH_AUTH_SOCK; git init -q repo; cd repo\n"+recipe)
	w.Has(output, `Good "git" signature for alice@example.com`, ssh.FingerprintSHA256(w.key.SSH()))
	w.Has(w.awaitPrompt(1).Text, "Command: git commit -S")

	// Another key still goes to the user's own agent.
	own := w.startSSHAgent("own.sock", "own-key")[0]
	w.Check(os.Remove(w.Path("own-key")))
	w.Run("env", "SSH_AUTH_SOCK="+w.Path("own.sock"), "git", "-C", "repo", "-c", "user.signingkey=key::"+string(ssh.MarshalAuthorizedKey(own)),
		"commit", "-S", "--allow-empty", "-m", "by another key")

	doctor := func() string { return w.Run("sh", "-c", "cd repo; hwagent doctor") }
	w.Lacks(doctor(), "signing-key-stale")
	w.Login(retired, testbed.Login{TTL: ttl})
	w.Has(doctor(), "signing-key-stale")
}

func TestParamiko(t *testing.T) {
	w := running(t)
	server := w.StartSSHD("node1")
	w.Write(server.Authorized, ssh.MarshalAuthorizedKey(w.key.SSH())) // Older Paramiko cannot offer an agent's certificate.
	host, port, _ := net.SplitHostPort(server.Addr)
	w.Env = append(w.Env, "PYTHONPATH="+os.Getenv("HWAGENT_TEST_PYTHONPATH"))
	python := testbed.Find("/usr/bin/python3")
	w.Need(python != "", "python3-paramiko")
	w.Has(w.Run(python, "-c", `
import paramiko, sys
c = paramiko.SSHClient()
c.set_missing_host_key_policy(paramiko.AutoAddPolicy())
c.connect(sys.argv[1], int(sys.argv[2]), sys.argv[3], look_for_keys=False)
print(c.exec_command("echo from $USER")[1].read().decode())
`, host, port, testbed.Account()), "from "+testbed.Account())
	w.Has(w.User.Dialogs()[0].Text, "Asked by: python3", "SSH login as "+testbed.Account())
}

func TestUpstream(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	path := w.Path("upstream.sock")
	upstream := w.OpenSSHAgent(path)
	w.serve("--upstream", path)
	w.addAndRemoveLikeTsh()

	// The upstream agent enforces destination constraints, using the session binds that hwagent passes on.
	allowed := w.StartSSHD("allowed")
	forbidden := w.StartSSHD("forbidden")
	key := w.keygen("mine", "ed25519")
	w.Run("ssh-add", "-H", w.Path("home/.ssh/known_hosts"), "-h", "allowed", "mine")
	w.Check(os.Remove(w.Path("mine")))
	equal(t, "listed", w.list(), listedBoth+"\nmine")
	for server, status := range map[*testbed.SSHD]int{allowed: 0, forbidden: 255} {
		w.Write(server.Authorized, ssh.MarshalAuthorizedKey(key))
		w.exits(status, "", "ssh", server.Args("true", "-o", "IdentitiesOnly=yes", "-i", "mine.pub")...)
	}

	direct := newClient(w.Dial(path))
	client := w.SSH()
	w.Check(client.Lock([]byte("secret")))
	keys, err := direct.List()
	w.Check(err)
	equal(t, "keys of the locked upstream agent", len(keys), 0)
	w.Check(client.Unlock([]byte("secret")))
	w.Check(direct.Lock([]byte("secret"))) // A locked agent refuses every key.
	w.fails(client.Add(addedKey("refused")))
	w.addAndRemoveLikeTsh()
	w.Check(client.Unlock([]byte("secret")))
	w.Run("ssh-add", "-D")
	equal(t, "listed", w.list(), listedBoth)

	hardwareWorks := func() {
		t.Helper()
		equal(t, "listed", w.list(), listedBoth)
		w.Run("ssh", allowed.Args("true")...)
	}
	w.Check(upstream.Process.Signal(syscall.SIGSTOP))
	hardwareWorks()
	upstream.Kill()
	hardwareWorks()
	w.addAndRemoveLikeTsh()

	w.Check(os.Remove(path))
	w.OpenSSHAgent(path)
	w.Check(newClient(w.Dial(path)).Add(addedKey("after the restart")))
	keys, err = client.List() // This connection is older than the restart.
	w.Check(err)
	equal(t, "last key", keys[len(keys)-1].Comment, "after the restart")
}

func TestUpstreamGetsRawMessagesOnOneConnectionEach(t *testing.T) {
	w := running(t, "--upstream", "~/../upstream.sock")
	l, err := net.Listen("unix", w.Path("upstream.sock"))
	w.Check(err)
	defer l.Close()
	skKey := wire.AppendString(wire.AppendString(nil, "sk-ssh-ed25519@openssh.com"), "opaque")
	messages := [][]byte{
		append(append([]byte{wire.AddConstrained}, skKey...), 255, 1, 2, 3),
		append(wire.AppendString(wire.AppendString([]byte{wire.SignRequest}, skKey), "data"), 0, 0, 0, 0),
		wire.AppendString([]byte{wire.Extension}, "other@example.com"),
		{99, 1, 2},
	}
	for range 2 {
		conn := w.Dial(w.SSHSocket)
		bind := newBind(testbed.NewSSHSigner(), "session", false)
		equal(t, "bind", w.callAgent(conn, bind)[0], wire.Success)
		echoed := background(func() error {
			upstream, err := l.Accept()
			if err != nil {
				return err
			}
			defer upstream.Close()
			if first, err := wire.Read(upstream, wire.MaxMessage, nil); err != nil || !bytes.Equal(first, bind) {
				return io.ErrUnexpectedEOF
			}
			_ = wire.Write(upstream, []byte{wire.Success})
			_, err = io.Copy(upstream, upstream)
			return err
		})
		for _, message := range messages {
			equal(t, "echo", string(w.callAgent(conn, message)), string(message))
		}
		conn.Close()
		w.Check(<-echoed)
	}
}

func TestUpstreamLoop(t *testing.T) {
	w := running(t, "--upstream", "~/../link.sock")
	w.Check(os.Symlink(w.SSHSocket, w.Path("link.sock")))
	equal(t, "listed", w.list(), listedBoth)
	w.awaitLog("points back to this agent", 1)
	w.addAndRemoveLikeTsh()

	w.Check(os.Remove(w.Path("link.sock")))
	w.Serve("--ssh-only", "--ssh-socket", w.Path("link.sock"), "--upstream", w.SSHSocket)
	equal(t, "listed through a loop of two agents", w.list(), listedBoth)
	w.Lacks(w.agent.Output.String(), "too many")
}
