//go:build linux

package e2e

import (
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// These tests check the guarantees in docs/security.md that no other test covers.

func TestMaximumAndDefaultTTLApplyOverGRPC(t *testing.T) {
	w := running(t, "--pin-cache-ttl", "7m", "--max-pin-cache-ttl", "30m")
	request := w.key.Request(time.Hour)
	for i, kept := range []string{"30m", "7m"} {
		_, err := w.GRPC().Sign(t.Context(), request)
		w.Check(err)
		w.Has(w.User.Dialogs()[i].Text, "cached for "+kept+".")
		w.Run("hwagent", "lock")
		request.KeyInfo.PinCacheTtl = nil
	}
}

func TestUnlockKeepsTheLongestTTL(t *testing.T) {
	w := running(t)
	for _, proxy := range []string{"a.test", "z.test"} {
		w.Login(w.key, testbed.Login{Proxy: proxy, TTL: 2 * time.Minute})
	}
	w.Has(w.runWithInput(0, testbed.PIN, "unlock"), "cached for 15m")
	w.awaitLog("locking the screen does not wipe the PINs", 1)
}

func TestRequestThroughTunnelCannotUseAnotherProgramsUnlock(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{}).serve()
	server := w.StartSSHD("plain")
	w.Write(server.Authorized, ssh.MarshalAuthorizedKey(w.keygen("own", "ed25519")))
	w.Start(w.Command("ssh", server.Args("", "-N", "-i", "own", "-o", "IdentitiesOnly=yes", "-R", w.Path("tunnel")+":"+w.agentFiles()[1])...))
	w.AwaitSocket(w.Path("tunnel"))
	w.card.KeepPower()
	equal(t, "exit status", w.Start(w.Standin("unlock", testbed.PIN)).Status(), 0)
	w.Check(w.GRPCAt(w.Path("tunnel")).SignWith(t.Context(), w.key, ttl))
	w.prompts(1)
}

func TestCardSwapThatPCSCMissesWipesPIN(t *testing.T) {
	w := running(t)
	w.Check(w.sign(ttl))
	w.awaitLoggedOut()
	w.card.ClearLog()
	w.card.Impersonate(42)
	w.User.Cancels()
	w.Eventually("the new serial is seen", func() bool { return w.status().Cards[0].Serial == 42 })
	w.fails(w.signSSH(w.key.SSH()))
	equal(t, "PINs sent to it", w.pinsSent(), 0)
}

func TestAddedKeysAreCapped(t *testing.T) {
	w := running(t)
	client := w.SSH()
	for range 1024 {
		w.Check(client.Add(addedKey("x")))
	}
	w.fails(client.Add(addedKey("one too many")))
}

func TestBadFrameOnForwardedConnectionIsLoggedAsForwarded(t *testing.T) {
	w := running(t)
	conn := w.Dial(w.SSHSocket)
	w.callAgent(conn, newBind(testbed.NewSSHSigner(), "session", true))
	_, _ = conn.Write([]byte("\xff\xff\xff\xff"))
	w.awaitLog("forwarded=true outcome=invalid-request", 1)
}
