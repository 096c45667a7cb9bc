//go:build linux

package e2e

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gravitational/teleport/api/profile"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// These tests are about what a login that ssh starts has to put up with, and what it leaves behind.

var withoutPIN = virtualkey.Key{PIN: virtualkey.PINNever}

func TestALoginThatIsFiledUnderALeafOpensTheRoot(t *testing.T) {
	w, cluster := expired(t, withoutPIN)
	cluster.Login("edge", -time.Minute) // as after `tsh login edge`, the day before
	w.Has(w.Run(w.Path("bin/reach")), "arrived")
	report, codes := w.explain(0, "node.example.com")
	equal(t, "the certificate", filepath.Base(report.Host.Certificate.Path), "edge-cert.pub")
	equal(t, "the findings", codes, "")
}

func TestNoVariableSendsTshAstray(t *testing.T) {
	w, _ := expired(t, withoutPIN)
	w.Env = append(w.Env, "TELEPORT_CLUSTER=other", "TELEPORT_SITE=other", "TELEPORT_PROXY=other.test", "TELEPORT_USER=bob",
		"TELEPORT_IDENTITY_FILE=bot", "TELEPORT_HEADLESS=true", "TELEPORT_RELAY=other.test", "TELEPORT_AUTH=okta")
	w.Has(w.Run(w.Path("bin/reach")), "arrived")
	p := w.profile()
	equal(t, "the profile", strings.Join([]string{p.Username, p.SiteName, p.RelayAddr, p.AuthConnector}, " "), "alice@example.com example.com  okta")
}

func (w *world) profile() *profile.Profile {
	w.t.Helper()
	p, err := profile.FromDir(w.TshHome, testbed.Proxy)
	w.Check(err)
	return p
}

func TestARenewalLeavesTshAsItWas(t *testing.T) {
	w, _ := expired(t, withoutPIN)
	p := w.profile()
	p.RelayAddr = "relay.example.com"
	w.Check(p.SaveToDir(w.TshHome, false))
	w.manyClusters(1)
	output := w.Run(w.Path("bin/reach"))
	w.Has(output, "arrived")
	w.Lacks(output, "WARNING")
	equal(t, "the relay", w.profile().RelayAddr, "relay.example.com")
	equal(t, "the current proxy", w.read(w.TshHome+"/current-profile"), "proxy.c1\n")
}

func TestThoseWhoWaitStartWhenTheLoginHasEnded(t *testing.T) {
	w, cluster := expired(t, virtualkey.Key{})
	approve := cluster.RequireApproval()
	s := w.atTerminal("for i in $(seq 20); do reach & done; wait; echo all done")
	s.AwaitTshsPrompt()
	w.Eventually("all are waiting", func() bool { return w.lockHolders() == 20 })
	s.Press(testbed.PIN + "\r")
	w.Eventually("there is a first certificate", func() bool { return cluster.Logins.Load() == 1 })
	late := w.atTerminal("reach")
	late.Await("waiting for the tsh login")
	time.Sleep(2 * time.Second) // in which none may start
	equal(t, "dials before the approval", cluster.Dials(), "")
	w.prompts(0)
	approve()
	s.Await("all done")
	late.Await("arrived")
	equal(t, "runs that arrive", strings.Count(s.Shown.String(), "arrived"), 20)
}
