//go:build linux

package e2e

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

// These tests cover unusual settings that accumulate in an old ~/.ssh/config.

// withSystemAndNewSSH runs test once with the system's ssh, and once with OpenSSH 10.5.
func withSystemAndNewSSH(t *testing.T, test func(*testing.T, *company)) {
	t.Run("the system's ssh", func(t *testing.T) { test(t, newCompany(t)) })
	t.Run("a new ssh", func(t *testing.T) {
		c := newCompany(t)
		c.useNewSSH()
		test(t, c)
	})
}

func TestEveryFormOfProxyNoneKeepsHostDirect(t *testing.T) {
	withSystemAndNewSSH(t, func(t *testing.T, c *company) {
		usual := c.read(c.sshConfig())[len(includeLine):]
		c.Write(c.Path("home/.ssh/parts/git"), []byte("Host git.example.com\n ProxyCommand none\n"))
		for lines, options := range map[string]string{
			"Host git.example.com\n ProxyJump none\n": "",
			"Include parts/*[!~]\n":                   "",
			"# one\n":                                 "-o ProxyCommand=none",
			"# two\n":                                 "-J none",
		} {
			c.Write(c.Path("without"), []byte(lines+usual))
			c.Write(c.sshConfig(), []byte(includeLine+"\n"+lines+usual))
			args := slices.Concat([]string{"-T", "-G"}, strings.Fields(options), []string{"git.example.com"})
			equal(t, lines+options, c.ssh(args...), c.Run("ssh", append([]string{"-F", "without"}, args...)...))
		}
	})
}

func TestOldSettingsDoNotMakeNodeUnreachable(t *testing.T) {
	withSystemAndNewSSH(t, func(t *testing.T, c *company) {
		usual := c.read(c.sshConfig())[len(includeLine):]
		c.addToConfig("Host db\n HostName node.example.com\n")
		c.awaitRoute("db")
		c.refreshNodeLists()
		for _, lines := range []string{
			" Port 22\n",
			" HostKeyAlias db\n",
			"Host * !bastion\n ProxyJump bastion\n",
			"Host *\n CanonicalizeHostname yes\n CanonicalizePermittedCNAMEs *.a.org:*.b.org\n",
			"Host *.corp\n CanonicalizeHostname yes\nHost *.example.com\n User stranger\n",
		} {
			c.Write(c.sshConfig(), []byte(includeLine+"\nHost db\n HostName node.example.com\n"+lines+usual))
			c.Has(c.ssh("db", "echo arr''ived"), "arrived")
		}
		c.sshFails("set that option in ~/.ssh/config instead", "-o", "IdentitiesOnly=yes", "db", "true")
	})
}

func TestTshInsideAnotherProxyCommandGetsNoAgent(t *testing.T) {
	c := newCompany(t)
	c.refreshNodeLists()
	usual := c.read(c.sshConfig())[len(includeLine):]
	const either = "Host *.example.com\n ProxyCommand sh -c \"tsh proxy ssh %h:0 || exec nc %h %p\"\n"
	for lines, host := range map[string]string{
		"Host inner.example.org\n ProxyCommand ssh -o \"ProxyCommand tsh proxy ssh node:0\" -W %h:%p node\n": "inner.example.org",
		either: "git.example.com",
	} {
		c.Write(c.Path("without"), []byte(lines+usual))
		c.Write(c.sshConfig(), []byte(includeLine+"\n"+lines+usual))
		c.Run("hwagent", "ssh-config", "--install")
		equal(t, lines, c.ssh("-TG", host), c.Run("ssh", "-F", "without", "-TG", host))
	}
	c.Write(c.sshConfig(), []byte(includeLine+"\n"+either+usual))
	c.Run("hwagent", "ssh-config", "--install")
	equal(t, "a node's agent", configValue(c.ssh("-TG", "node.example.com"), "identityagent"), c.SSHSocket)
}

func TestRevocationForOneDomainStillApplies(t *testing.T) {
	c := newCompany(t)
	c.ssh("node.example.com", "true")
	authorities := c.read(c.Path("home/.ssh/hwagent.d/ssh/known_hosts"))
	c.Write(c.Path("revoked"), []byte(regexp.MustCompile(`@cert-authority \S+`).ReplaceAllString(authorities, "@revoked *")))
	c.prependToConfig("Host *.example.com\n GlobalKnownHostsFile " + c.Path("revoked") + "\n")
	c.sshFails("REVOKED HOST KEY", "node.example.com", "true")
}

func TestAliasWithPunctuationReachesMixedCaseNode(t *testing.T) {
	c := newCompany(t)
	c.cluster.Node("", "Build-7", 3022)
	c.prependToConfig("Host prod/b7 b7+ ci:7\n HostName Build-7.example.com\n")
	c.Run("hwagent", "ssh-config", "--install")
	c.refreshNodeLists()
	for _, alias := range []string{"prod/b7", "b7+", "ci:7"} {
		equal(t, alias, c.ssh(alias, "echo in"), "in\n")
	}
}

func TestNodeSharesNoControlPathWithHostOfSameName(t *testing.T) {
	c := newCompany(t)
	c.refreshNodeLists()
	c.prependToConfig("Host node\n HostName git.example.org\nHost *\n ControlPath /tmp/master-%k\n")
	equal(t, "the node's ControlPath", configValue(c.ssh("-TG", "node.example.com"), "controlpath"), "/tmp/master-node.example.com")
}

func TestLeafNodeIsReachedWithStrictCanonicalization(t *testing.T) {
	c := newCompany(t)
	c.cluster.Node("edge", "cam", 3022)
	c.prependToConfig("CanonicalizeHostname yes\nCanonicalDomains example.com\nCanonicalizeFallbackLocal no\n")
	equal(t, "the output", c.ssh("cam.edge", "echo in"), "in\n")
}
