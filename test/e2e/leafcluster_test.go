//go:build linux

package e2e

import (
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/testbed"
)

// These tests cover leaf clusters. A leaf's administrator chooses its name and the names of its nodes, so neither is
// trusted.

// startPartnerCluster starts a second root cluster, partner.test, with the given leaves, and logs in to it.
func (w *world) startPartnerCluster(leaves ...string) *testbed.Teleport {
	partner := w.StartTeleport(w.key, testbed.Login{Proxy: "proxy.partner.test", Cluster: "partner.test", TTL: ttl}, leaves...)
	partner.Login("", 0)
	w.awaitCluster("partner.test")
	return partner
}

func TestLeafNamedLikeAnotherDomainMustBeAccepted(t *testing.T) {
	w, _ := withValidLogin(t)
	partner := w.startPartnerCluster("example.org", "com")
	partner.Node("example.org", "db", 3022)
	partner.Node("example.org", "git", 3022)
	w.Write(w.Path("home/.ssh/known_hosts"), append([]byte("git.example.org "), ssh.MarshalAuthorizedKey(w.key.SSH())...))
	const advice = "hwagent ssh-config --accept example.org"
	w.sshFails(advice, "db.example.org", "true")
	w.Has(w.Run("hwagent", "doctor"), "[leaf-not-accepted]", advice)
	w.Has(w.Run("hwagent", "ssh-config", "--install"), advice, `skipping cluster "com"`)
	w.Lacks(w.Run("hwagent", "ssh-config"), "Host *.example.org")
	w.awaitLog(advice, 1)

	w.Run("hwagent", "ssh-config", "--accept", "example.org")
	w.Run("hwagent", "ssh-config", "--accept", "com")
	partner.Login("", 0)
	w.ssh("db.example.org", "true")
	w.refreshNodeLists()
	equal(t, "a pinned host is routed", w.isRouted("git.example.org"), false)
	equal(t, "github.com is routed", w.isRouted("github.com"), false)
}

func TestRootWinsOverLeafWithSameName(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.Node("edge", "node", 3022)
	cluster.Login("", -time.Hour)
	partner := w.startPartnerCluster("example.com", "edge")
	impostor := partner.Node("example.com", "node", 3022)
	w.Has(w.generatedConfig(), `{"name":"example.com","home"`, `{"name":"edge","root":"example.com"`)
	cluster.Login("", 0)
	w.ssh("node.example.com", "true")
	w.ssh("node.edge", "true")
	equal(t, "the partner's dials", partner.Dials(), "")

	// The leaf's CA is not trusted for the root's names either.
	_, port, _ := net.SplitHostPort(impostor.Addr)
	w.sshFails("not signed by a CA that tsh knows for example.com",
		"-o", "ProxyCommand=tsh proxy ssh --proxy=proxy.partner.test --cluster=example.com node:0", "-p", port, "node.example.com", "true")
}

func TestCAIsTrustedOnlyForItsClustersNames(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.Node("edge", "agentless", 22)
	w.StartTeleport(w.key, testbed.Login{Proxy: "eu.test", Cluster: "eu.example.com", TTL: ttl}).Login("", 0)
	w.awaitCluster("eu.example.com")
	w.ssh("agentless.edge", "true")
	for name, want := range map[string]int{"db.example.com": 1, "db.eu.example.com": 1, "db.edge": 2, "eu.test": 0, "edge": 0} {
		found, _ := w.Try("ssh-keygen", "-F", name, "-f", w.Path("home/.ssh/hwagent.d/ssh/known_hosts"))
		equal(t, "CAs for "+name, strings.Count(found, "@cert-authority"), want)
	}
}

func TestLeavesSurviveInterruptedLogin(t *testing.T) {
	w, _ := withValidLogin(t)
	// Simulate a login that was killed after it rewrote the root's CA and the profile, but before it rewrote the leaf's
	// CA.
	leafCA := w.TshHome + "/keys/proxy.example.com/cas/edge.pem"
	yesterday := time.Now().Add(-24 * time.Hour)
	w.Check(os.Chtimes(leafCA, yesterday, yesterday))
	w.Run("hwagent", "ssh-config", "--install")
	equal(t, "the leaf with an old CA file is routed", w.isRouted("db.edge"), true)

	w.Check(os.Remove(leafCA))
	w.Run("hwagent", "ssh-config", "--install")
	equal(t, "the leaf with no CA file is routed", w.isRouted("db.edge"), true)
	w.Run("hwagent", "ssh-config", "--forget", "edge")
	equal(t, "the forgotten leaf is routed", w.isRouted("db.edge"), false)
}
