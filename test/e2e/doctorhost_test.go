//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"hwagent/internal/command/doctor"
	"hwagent/test/internal/testbed"
)

// doctorHost runs `hwagent doctor --json host`, and checks its exit status. It returns the report, and the codes of its
// findings separated by spaces.
func (w *world) doctorHost(status int, host string) (report doctor.Report, codes string) {
	w.t.Helper()
	w.Check(json.Unmarshal([]byte(w.exits(status, "", "hwagent", "doctor", "--json", host)), &report))
	for _, f := range report.Findings {
		codes += f.Code + " "
	}
	return report, strings.TrimSpace(codes)
}

func TestDoctorExplainsRouteToHost(t *testing.T) {
	w, cluster := withValidLogin(t)
	server := w.StartSSHD("unrelated")
	w.addKnownHost("wiki.example.com", server)
	w.addKnownHost("mail.example.com", server)
	cluster.OfflineNodes("wiki")
	cluster.LabelledNode("edge", "Db", nil)
	w.refreshNodeLists()
	w.Run("hwagent", "lock")
	w.Write(w.Path("home/.ssh/config.d/lan"), []byte("Host *.lan.example.com\n  User me\n  ProxyJump bastion\n"))
	w.Write(w.sshConfig(), []byte("Include config.d/*\nHost git.example.com\n HostName 203.0.113.7\nHost db\n HostName Db.edge\n"+
		"Host mine\n ProxyCommand tsh proxy ssh --cluster=edge %h:0\nHost *\n"+w.batchSettings()))
	w.Run("hwagent", "ssh-config", "--install")
	for host, want := range map[string]string{
		"node.example.com":    "teleport node example.com hwagent.conf: Include",
		"db":                  "teleport Db edge hwagent.conf: Include",
		"mine":                "own-tsh  edge config:8 ProxyCommand",
		"wiki.example.com":    "direct   known_hosts:2 wiki.example.com node-not-accepted",
		"mail.example.com":    "direct   known_hosts:3 mail.example.com",
		"nas.lan.example.com": "own-route   lan:3 ProxyJump",
		"git.example.com":     "direct   config:4 HostName",
	} {
		report, codes := w.doctorHost(0, host)
		h := report.Host
		line := fmt.Sprint(report.Host.DecidedBy.Line)
		lines := strings.Split(w.read(h.DecidedBy.File), "\n")
		if filepath.Base(h.DecidedBy.File) == "hwagent.conf" {
			w.Has(lines[h.DecidedBy.Line-1], "Include ")
			line = ""
		}
		place := filepath.Base(h.DecidedBy.File) + ":" + line + " " + strings.Fields(h.DecidedBy.Text)[0]
		equal(t, host, strings.TrimSpace(strings.Join([]string{h.Way, h.Node, h.Cluster, place, codes}, " ")), want)
		equal(t, host+" has a certificate that admits the login", h.Certificate != nil && h.Certificate.Admits, h.UsesAgent)
	}
	w.Has(w.Run("hwagent", "doctor", "github.com"), "Route:        direct", "ssh does not use hwagent for this host")
	w.Has(w.Run("hwagent", "doctor", "db"), "to the node Db", "edge, as alice@example.com", "example.com-cert.pub", "allows")
	equal(t, "connections", cluster.Dials()+server.Log.String(), "")
	w.prompts(1) // Only the refresh of the node list has prompted.
}

func TestDoctorGivesTheFixForAHost(t *testing.T) {
	w, cluster := withValidLogin(t)
	expect := func(status int, host, code, fix string) {
		t.Helper()
		report, codes := w.doctorHost(status, host)
		equal(t, "the findings", codes, code)
		w.Has(report.Findings[0].Fix, fix)
	}
	expect(1, "stranger@node.example.com", "login-not-admitted", "ssh "+testbed.Account()+"@node.example.com")
	expect(1, "ssh://a:b", "host-refused", "[LOGIN@]HOST")
	w.PCSC.Unplug(testbed.USB1)
	expect(1, "node.example.com", "no-card", "plug it in")
	w.doctorHost(0, "github.com")
	w.PCSC.Plug(testbed.USB1, w.card)

	// ssh would start these logins by itself.
	cluster.Login("", -time.Hour)
	expect(0, "node.example.com", "login-expired", "hwagent login")
	w.Logout()
	expect(0, "node.example.com", "no-login", "hwagent login")

	cluster.Login("", 0)
	w.Run("hwagent", "ssh-config", "--uninstall")
	expect(0, "node.example.com", "host-without-block", "ssh-config --install")
	_, codes := w.doctorHost(0, "example.org")
	w.Lacks(codes, "host-without-block")
	w.addToConfig("Host node\n ProxyCommand tsh proxy ssh %h\n")
	expect(1, "node", "host-without-agent", "ssh-config --install")
}

func TestDoctorIgnoresPreviousUsersCertificate(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.LoginAs("bob", "", -time.Minute)
	report, codes := w.doctorHost(0, "node.example.com")
	equal(t, "the user", report.Host.User, "bob")
	equal(t, "the findings", codes, "login-expired")
}
