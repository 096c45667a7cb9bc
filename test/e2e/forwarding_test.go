//go:build linux

package e2e

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"
	"google.golang.org/grpc/codes"

	"hwagent/internal/openssh/wire"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

const forwardingNotification = "used from another machine"

// newBind returns a session-bind@openssh.com message that host has signed.
func newBind(host ssh.Signer, session string, forwarding bool) []byte {
	signature, err := host.Sign(rand.Reader, []byte(session))
	if err != nil {
		panic(err)
	}
	return ssh.Marshal(struct {
		Name                        string `sshtype:"27"`
		HostKey, Session, Signature []byte
		Forwarding                  bool
	}{"session-bind@openssh.com", host.PublicKey().Marshal(), []byte(session), ssh.Marshal(signature), forwarding})
}

// viaJump runs script on the host jump, with the agent forwarded. There, $HOP logs
// in to the host inner.
func (w *world) viaJump(jump, inner *testbed.SSHD, script string) (string, int) {
	return w.Try("ssh", jump.Args("HOP='ssh -F "+inner.Config+" inner'; "+script, "-A")...)
}

func TestForwardingWarns(t *testing.T) {
	w := running(t)
	jump := w.StartSSHD("jump")
	inner := w.StartSSHD("inner")
	output, _ := w.viaJump(jump, inner, "$HOP echo one; $HOP echo two; $HOP echo three")
	w.Has(output, "one\ntwo\nthree")
	w.prompts(1)
	w.awaitLog("msg=signed", 4)
	log := w.agent.Output.String()
	equal(t, "local logins", strings.Count(log, "level=INFO msg=signed"), 1)
	equal(t, "forwarded logins", strings.Count(log, "level=WARN msg=signed"), 3)
	equal(t, "notifications", strings.Count(log, forwardingNotification), 1)
	w.Has(log, "forwarded=true", `via="by ssh -A to jump"`, "SSH login to inner as", "The PIN is cached and this key needs no touch, so the remote host can sign without you noticing",
		"--forwarding confirm", "--forwarding deny")

	// A further hop is warned about again, and no hop can control the agent.
	output, _ = w.viaJump(jump, inner, fmt.Sprintf(`ssh -A -F %s inner 'ssh -F %s jump echo deep; %s lock --ssh-socket $SSH_AUTH_SOCK'`, inner.Config, jump.Config, w.Program))
	w.Has(output, "deep", "forwarded from another machine")
	w.awaitLog("cannot control the agent", 1)
	equal(t, "notifications", strings.Count(w.agent.Output.String(), forwardingNotification), 3)
	w.Has(w.Run("hwagent", "status"), "PIN cached", "forwarded by ssh")
}

func TestForwardingWarningForTouchKey(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{Touch: virtualkey.TouchAlways}).serve()
	_, status := w.viaJump(w.StartSSHD("jump"), w.StartSSHD("inner"), "$HOP true")
	equal(t, "exit status", status, 0)
	w.awaitLog("forwarded=true", 1)
	w.Lacks(w.agent.Output.String(), "without you noticing")
}

func TestForwardingConfirms(t *testing.T) {
	w := running(t, "--forwarding", "confirm")
	jump := w.StartSSHD("jump")
	inner := w.StartSSHD("inner")
	output, _ := w.viaJump(jump, inner, "$HOP echo one; $HOP echo two")
	w.Has(output, "one\ntwo")
	w.prompts(3)
	dialog := w.User.Dialogs()[2]
	equal(t, "a confirmation", dialog.Confirm, true)
	w.Has(dialog.Text, "Let another machine sign", "SSH login to inner", "Forwarded: by ssh -A")
	w.awaitLog("level=WARN msg=signed", 2)

	w.User.Cancels()
	_, status := w.viaJump(jump, inner, "$HOP true")
	equal(t, "exit status", status, 255)
	w.awaitLog("forwarded=true outcome=declined", 1)
}

func TestOpenConfirmationsDoNotBlockLocalPrompt(t *testing.T) {
	w := running(t, "--forwarding", "confirm")
	w.User.Answers(func(d testbed.Dialog) (string, bool) {
		if d.Confirm {
			<-d.Closed
		}
		return testbed.PIN, !d.Confirm
	})
	for range 3 {
		conn := w.Dial(w.SSHSocket)
		w.callAgent(conn, newBind(testbed.NewSSHSigner(), "session", true))
		background(func() error { return testbed.SignSSH(newClient(conn), w.key.SSH()) })
	}
	w.Eventually("all requests are waiting", func() bool { return w.status().Waiting == 3 })
	w.awaitPrompt(1)
	w.Check(w.sign(ttl))
	w.prompts(2)
}

func TestForwardingDenied(t *testing.T) {
	w := running(t, "--forwarding", "deny")
	w.Check(w.SSH().Add(addedKey("software")))
	w.Write(w.Path("key.pub"), ssh.MarshalAuthorizedKey(w.key.SSH()))
	output, status := w.viaJump(w.StartSSHD("jump"), w.StartSSHD("inner"), "ssh-add -l; ssh-add -T "+w.Path("key.pub")+"; $HOP true")
	equal(t, "exit status", status, 255)
	w.Has(output, "software", "agent refused", "Permission denied")
	w.Lacks(output, "YubiKey")
	w.awaitLog("were hidden from a forwarded connection", 1)
	w.awaitLog("the request was forwarded", 1)
	equal(t, "signatures", count(w.card.Log(), virtualkey.Command.IsSignature), 1)
}

func TestForwardingByTsh(t *testing.T) {
	w := running(t, "--forwarding", "deny")
	tsh := w.StandinNamed("tsh")
	server := w.StartSSHD("inner")
	for i, c := range []struct {
		args      string
		forwarded bool
	}{
		{"ssh -A node", true}, {"ssh -tA node", true}, {"ssh --forward-agent node", true}, {"ssh -o ForwardAgent=yes node", true},
		{"ssh -Ap3022 node", true}, {"ssh -tAL8080:db:80 node", true}, {"ssh -AoStrictHostKeyChecking=no node", true},
		{"ssh -oforwardagent=yes node", true}, {"ssh -o ForwardAgent=no node", false}, {"ssh node", false},
		{"ssh -oForwardAgent=no -lAlice node", false},
	} {
		remote := w.Path(fmt.Sprint("remote", i))
		cmd := w.Command(tsh, strings.Fields(c.args)...)
		cmd.Env = append(cmd.Env, "STANDIN_REMOTE_SOCK="+remote)
		w.Start(cmd).Await("ready")
		equal(t, "tsh "+c.args+" is refused", testbed.SignSSH(newClient(w.Dial(remote)), w.key.SSH()) != nil, c.forwarded)
		// Whatever tsh was started with, a bind can only come from a remote ssh.
		w.exits(255, "Permission denied", "ssh", server.Args("true", "-o", "IdentityAgent="+remote)...)
		w.exits(1, "forwarded", "hwagent", "lock", "--ssh-socket", remote)
	}
}

func TestTshForwardingItsOwnKeyringCausesWarning(t *testing.T) {
	for _, mode := range []string{"warn", "confirm", "deny"} {
		t.Run(mode, func(t *testing.T) {
			w := running(t, "--forwarding", mode)
			w.StartTeleport(w.key, testbed.Login{TTL: ttl}).Login("", 0)
			for i, option := range []string{"ForwardAgent=no", "ForwardAgent=local", "forwardagent Local"} {
				w.Run("tsh", "ssh", "-o", option)
				w.awaitLog("msg=signed", 2*i+2)
				log := w.agent.Output.String()
				equal(t, "warnings and notifications", [2]int{strings.Count(log, `level=WARN msg="ForwardAgent=local"`), strings.Count(log, "is forwarded to another machine")}, [2]int{i, i})
			}
			w.prompts(1)
			w.Run("hwagent", "lock")
			w.Run("tsh", "ssh", "-o", "ForwardAgent=local")
			w.Has(w.User.Dialogs()[1].Text, "Forwarded: possibly")
		})
	}
}

func TestUnidentifiedPeerCountsAsForwarded(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	w.SkipWithout(os.Geteuid() == 0, "root, for a PID namespace")
	w.agent = w.ServeCommand(w.Command("unshare", "--pid", "--fork", "--mount-proc", w.Program, "serve", "--forwarding", "deny"))
	w.refused(w.sign(ttl), codes.PermissionDenied, "forwarded")
	equal(t, "listed", w.list(), "")
	w.awaitLog("the program cannot be identified", 2)
}

func TestConfirmationMustBeExplicit(t *testing.T) {
	const okUntilConfirm = `echo OK; while read -r line && [ "$line" != CONFIRM ]; do echo OK; done; `
	for name, c := range map[string]struct{ pinentry, askpass string }{
		"a pinentry that says nothing":   {pinentry: "true"},
		"a pinentry that exits":          {pinentry: okUntilConfirm + "exit 0"},
		"a pinentry that crashes":        {pinentry: okUntilConfirm + "kill -9 $$"},
		"an askpass that crashes":        {askpass: "echo yes; kill -9 $$"},
		"an askpass that says otherwise": {askpass: "echo maybe"},
	} {
		t.Run(name, func(t *testing.T) {
			w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{PIN: virtualkey.PINNever})
			w.Env = append(w.Env, "SSH_ASKPASS_REQUIRE=force", "SSH_ASKPASS="+w.Script("askpass", cmp.Or(c.askpass, "false")))
			w.serve("--forwarding", "confirm", "--pinentry", w.Script("dialog", cmp.Or(c.pinentry, "false")))
			conn := w.Dial(w.SSHSocket)
			w.callAgent(conn, newBind(testbed.NewSSHSigner(), "session", true))
			client := newClient(conn)
			w.fails(testbed.SignSSH(client, w.key.SSH()))
			w.Script("askpass", "true") // By OpenSSH's convention, success without output confirms.
			w.Check(testbed.SignSSH(client, w.key.SSH()))
		})
	}
}

func TestBinds(t *testing.T) {
	w := running(t, "--forwarding", "deny")
	host := testbed.NewSSHSigner()
	login := newBind(host, "session", false)
	var tooMany [][]byte
	for i := range 17 {
		tooMany = append(tooMany, newBind(host, fmt.Sprint(i), true))
	}
	for name, c := range map[string]struct {
		binds     [][]byte
		last      byte
		forwarded bool
	}{
		"login":           {[][]byte{login}, wire.Success, false},
		"forwarded login": {[][]byte{newBind(host, "first", true), login}, wire.Success, true},
		"forged":          {[][]byte{bytes.Replace(login, []byte("\x07session"), []byte("\x07SESSION"), 1)}, wire.Failure, true},
		"truncated":       {[][]byte{login[:len(login)-9]}, wire.Failure, true},
		"long session":    {[][]byte{newBind(host, strings.Repeat("s", 129), false)}, wire.Failure, true},
		"second login":    {[][]byte{login, newBind(host, "other", false)}, wire.Failure, true},
		"sixteen":         {tooMany[:16], wire.Success, true},
		"seventeen":       {tooMany, wire.Failure, true},
	} {
		conn := w.Dial(w.SSHSocket)
		var answer []byte
		for _, bind := range c.binds {
			answer = w.callAgent(conn, bind)
		}
		equal(t, name+": answer", answer[0], c.last)
		equal(t, name+": refused", testbed.SignSSH(newClient(conn), w.key.SSH()) != nil, c.forwarded)
	}

	conn := w.Dial(w.SSHSocket)
	w.Check(w.SSH().Lock([]byte("x")))
	w.callAgent(conn, tooMany[0])
	w.Check(w.SSH().Unlock([]byte("x")))
	w.fails(testbed.SignSSH(newClient(conn), w.key.SSH()))
}

func TestTunnelledSockets(t *testing.T) {
	w := running(t, "--forwarding", "deny")
	server := w.StartSSHD("node1")
	grpcSocket := filepath.Join(w.AgentDir, "agent.sock")
	// With -R the socket's peer is ssh, with -L it is sshd.
	w.Start(w.Command("ssh", server.Args("", "-N", "-R", w.Path("by-ssh")+":"+grpcSocket, "-L", w.Path("by-sshd")+":"+grpcSocket,
		"-R", w.Path("ssh-by-ssh")+":"+w.SSHSocket, "-L", w.Path("ssh-by-sshd")+":"+w.SSHSocket)...))
	for _, name := range []string{"by-ssh", "by-sshd"} {
		w.AwaitSocket(w.Path(name))
		w.refused(w.GRPCAt(w.Path(name)).SignWith(t.Context(), w.key, ttl), codes.PermissionDenied, "forwarded")
		w.AwaitSocket(w.Path("ssh-" + name))
		w.exits(1, "forwarded", "hwagent", "status", "--ssh-socket", w.Path("ssh-"+name))
		w.fails(testbed.SignSSH(newClient(w.Dial(w.Path("ssh-"+name))), w.key.SSH()))
	}
}

func TestHostIsNamedOnlyWhereItIsKnown(t *testing.T) {
	w := running(t)
	server := w.StartSSHD("node1")
	knownHosts := w.Path("home/.ssh/known_hosts")
	w.Run("ssh-keygen", "-H", "-f", knownHosts)
	w.Run("ssh", server.Args("true")...)
	w.awaitLog("SSH login to node1 as", 1)
	w.Check(os.Remove(knownHosts))
	w.Run("ssh", server.Args("true", "-o", "StrictHostKeyChecking=no", "-o", "UserKnownHostsFile=/dev/null")...)
	w.awaitLog(`for="SSH login as`, 1)
}
