//go:build linux

package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// These tests check that ssh is routed by the user's files and the node list, and by nothing else.

func TestNodeDoesNotReplaceKnownHostUntilAccepted(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.Node("", "bastion", 3022)
	w.addKnownHost("bastion.example.com", w.StartSSHD("old"))
	w.refreshNodeLists()

	const advice = "hwagent ssh-config --accept bastion.example.com"
	w.sshFails(advice, "-A", "bastion.example.com", "true") // The name does not resolve.
	for _, command := range []string{"hosts", "doctor", "doctor bastion.example.com", "ssh-config --install"} {
		output := w.Run("hwagent", strings.Fields(command)...)
		w.Has(output, advice)
		w.Lacks(output, "these nodes")
	}
	w.Has(w.Run("hwagent", "doctor"), "[node-not-accepted]")
	w.Resolve("bastion.example.com")
	w.Lacks(w.sshFails("Connection refused", "-A", "-p", "1", "bastion.example.com", "true"), "hwagent")
	equal(t, "dials", cluster.Dials(), "")

	w.Run("hwagent", "ssh-config", "--accept", "Bastion.example.com")
	w.Lacks(w.Run("hwagent", "ssh-config", "--install"), "--accept")
	equal(t, "the output", w.ssh("bastion.example.com", "echo in"), "in\n")

	w.Run("hwagent", "ssh-config", "--forget", "bastion.example.com")
	equal(t, "it is still routed", w.isRouted("bastion.example.com"), false)
}

func TestAcceptRefusesWhatWouldHaveNoEffect(t *testing.T) {
	w, _ := withValidLogin(t)
	w.addToConfig("Host lan.example.com\n ProxyJump bastion\nHost short\n HostName node.example.com\n")
	w.refreshNodeLists()
	w.exits(1, "neither one of your clusters nor a host in one", "hwagent", "ssh-config", "--accept", "github.com")
	w.exits(1, "its own ProxyJump", "hwagent", "ssh-config", "--accept", "lan.example.com")
	w.Has(w.Run("hwagent", "ssh-config", "--accept", "ndoe.example.com"), "not in the list of nodes")
	w.Has(w.Run("hwagent", "ssh-config", "--accept", "short"), "node.example.com now goes through Teleport")
}

func TestCompanyCAWinsUntilClusterIsAccepted(t *testing.T) {
	c := newCompany(t)
	knownHosts := c.Path("home/.ssh/known_hosts")
	c.refreshNodeLists()
	for _, clustersOwn := range []string{
		"@cert-authority *.example.com " + string(ssh.MarshalAuthorizedKey(c.cluster.HostCA(testbed.Cluster).PublicKey())),
		c.read(c.TshHome + "/known_hosts"),
	} {
		c.Write(knownHosts, []byte(clustersOwn))
		equal(t, "routed with "+clustersOwn, c.isRouted("node.example.com"), true)
	}

	c.Write(knownHosts, append([]byte("@cert-authority *.example.com "), ssh.MarshalAuthorizedKey(c.key.SSH())...))
	equal(t, "routed under the company's CA", c.isRouted("node.example.com"), false)
	c.Has(c.Run("hwagent", "hosts"), "hwagent ssh-config --accept example.com")
	c.Run("hwagent", "ssh-config", "--accept", "example.com")
	equal(t, "the output", c.ssh("node.example.com", "echo in"), "in\n")
	equal(t, "a company host is routed", c.isRouted("git.example.com"), false)

	c.Run("hwagent", "ssh-config", "--forget", "example.com")
	equal(t, "routed after --forget", c.isRouted("node.example.com"), false)
}

func TestKnownHostThatIsAlsoANodeIsNotProbed(t *testing.T) {
	c := newCompany(t)
	c.cluster.Node("", "git", 3022)
	c.pinHostKey("home/.ssh/known_hosts", c.git.HostKey)
	c.refreshNodeLists()
	c.Has(c.ssh(c.gitHostArgs()...), "in\n")
	equal(t, "connections", strings.Count(c.git.Log.String(), "Connection from"), 1)
}

func TestLeafCannotCaptureIPAddressesOrRootNodes(t *testing.T) {
	w, _ := withSSHConfig(t, keyWithoutPIN, ttl)
	cluster := w.StartTeleport(w.key, testbed.Login{Proxy: "proxy.test", Cluster: "corp.test"}, "5", "internal.corp.test")
	cluster.Node("", "db.internal", 3022)
	cluster.Node("internal.corp.test", "db", 3022)
	cluster.Node("internal.corp.test", "cam", 3022)
	cluster.Login("", 0)
	w.awaitCluster("internal.corp.test")
	w.Lacks(w.Run("hwagent", "ssh-config"), "Host *.5")
	w.Run("hwagent", "ssh-config", "--accept", "5")
	for _, address := range []string{"127.0.0.5", "127.5", "0x7f.5"} {
		equal(t, address+" is routed", w.isRouted(address), false)
	}

	w.Has(w.Run("hwagent", "hosts"), "db.internal.corp.test\n", "(named db)")
	w.ssh("db.internal.corp.test", "true")
	w.ssh("cam.internal.corp.test", "true")
	equal(t, "dials", cluster.Dials(), "corp.test db.internal:0\ninternal.corp.test cam:0")
}

func TestNodeIDWinsOverNodeName(t *testing.T) {
	w, cluster := withValidLogin(t)
	const id = "0000abcd-0000-4000-8000-000000000000" // the ID of the first node
	cluster.Node("", strings.ToUpper(id), 3022)
	w.refreshNodeLists()
	w.ssh(id+".example.com", "true")
	w.ssh(strings.ToUpper(id)+".example.com", "true")
	equal(t, "dials", cluster.Dials(), "example.com "+id+":0\nexample.com "+id+":0")
}

func TestNodeWithFullyQualifiedNameIsReached(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.Node("", "web.example.com", 3022)
	// The first run has no node list yet.
	for _, host := range []string{"web.example.com", "web.example.com", "web.example.com.example.com"} {
		equal(t, host, w.ssh(host, "echo in"), "in\n")
	}
	equal(t, "hosts", w.Run("hwagent", "hosts", "web"), "web.example.com\n")
}

func TestNodesThatShareANameAreShownByID(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.Node("", "web", 3022)
	cluster.Node("", "web", 3022)
	const first, second = "0000abcd-0000-4000-8000-000000000001.example.com", "0000abcd-0000-4000-8000-000000000002.example.com"
	w.Has(w.sshFails("several nodes named web", "web.example.com", "true"), first, second)
	equal(t, "hosts", w.Run("hwagent", "hosts", "web"), first+"  (named web)\n"+second+"  (named web)\n")
	equal(t, "the output", w.ssh(second, "echo in"), "in\n")
}

func TestRetryConnectsOnceNodeHasJoined(t *testing.T) {
	w, cluster := withValidLogin(t)
	w.Resolve("new.example.com")
	w.Check(w.sign(ttl))
	args := []string{"-p", "3022", "new.example.com", "echo in"}
	w.sshFails("Connection refused", args...)
	cluster.Node("", "new", 3022)
	w.ageNodeLists(11 * time.Second)
	w.Eventually("ssh connects", func() bool {
		output, _ := w.Try("ssh", append([]string{"-F", w.sshConfig()}, args...)...)
		return output == "in\n"
	})
	w.prompts(1)
}

func TestClusterNamedLikeItsProxyGetsEveryName(t *testing.T) {
	w, _ := withSSHConfig(t, keyWithoutPIN, ttl)
	cluster := w.StartTeleport(w.key, testbed.Login{Proxy: "tele.test", Cluster: "tele.test"})
	cluster.Node("", "node", 3022)
	cluster.Login("", 0)
	w.awaitCluster("tele.test")
	w.Resolve("node.tele.test", "ndoe.tele.test", "new.tele.test") // as a wildcard record would
	w.sshFails("did you mean node.tele.test?", "ndoe.tele.test", "true")
	cluster.Node("", "new", 3022)
	equal(t, "the output", w.ssh("new.tele.test", "echo in"), "in\n")
}

func TestFirstConnectionToCompanyHostIsDirect(t *testing.T) {
	const warning = "git.example.com is not in the list of nodes"
	visit := func(c *company, options ...string) string {
		options = append(options, "-o", "UserKnownHostsFile=/dev/null", "-o", "StrictHostKeyChecking=no")
		output := c.ssh(c.gitHostArgs(options...)...)
		equal(c.t, "dials", c.cluster.Dials(), "")
		return output
	}
	t.Run("with no PIN cached", func(t *testing.T) {
		c := newCompany(t)
		equal(t, "warnings", strings.Count(visit(c), warning), 1)
		c.Lacks(visit(c, "-q"), warning)
		c.prompts(0)
	})
	t.Run("with a list that can be refreshed", func(t *testing.T) {
		c := newCompany(t)
		c.Check(c.sign(ttl))
		c.Lacks(visit(c), warning)
		equal(t, "the cluster was asked", c.cluster.Listings.Load() > 0, true)
	})
	t.Run("while Teleport is down", func(t *testing.T) {
		c := newCompany(t)
		c.Check(c.sign(ttl))
		c.replaceTsh("exit 1")
		c.Has(visit(c), warning)
	})
	t.Run("while the list cannot be written", func(t *testing.T) {
		c := newCompany(t)
		c.Check(c.sign(ttl))
		c.Write(c.Path("home/.ssh/hwagent.d/nodes"), nil)
		c.Has(visit(c), warning)
	})
	t.Run("with no agent", func(t *testing.T) {
		c := newCompany(t)
		c.agent.Kill()
		c.Has(visit(c), warning)
	})
}

func TestSlowRefreshContinuesInBackground(t *testing.T) {
	c := newCompany(t)
	c.Check(c.sign(ttl))
	c.Run("cp", "-P", "bin/tsh", "tsh")
	c.replaceTsh("while [ ! -e " + c.Path("go") + " ]; do sleep 0.1; done; exec " + c.Path("tsh") + ` "$@"`)
	c.Has(c.ssh(c.gitHostArgs("-o", "StrictHostKeyChecking=accept-new")...), "in\n")
	c.Write(c.Path("go"), nil)
	c.Eventually("there is a list", func() bool { return exists(c.nodeListPath(testbed.Cluster)) })
}

func (w *world) nodeListPath(cluster string) string {
	return w.Path("home/.ssh/hwagent.d/nodes/proxy.example.com/" + cluster + "/list")
}

func TestInstallAndLoginFetchTheListsForAKeyThatNeedsATouch(t *testing.T) {
	w, cluster := withExpiredLogin(t, virtualkey.Key{Touch: virtualkey.TouchCached})
	cluster.LabelledNode("edge", "cam", nil)
	for _, command := range []string{"login", "ssh-config --install"} {
		w.Check(os.RemoveAll(w.Path("home/.ssh/hwagent.d/nodes")))
		w.Run("hwagent", strings.Fields(command)...)
		w.Has(w.read(w.nodeListPath(testbed.Cluster)), "node\t")
		w.Has(w.read(w.nodeListPath("edge")), "cam\t")
	}
	w.prompts(1)
}

// snapshotSSHDir returns the name, modification time and content of everything in ~/.ssh.
func (w *world) snapshotSSHDir() (all string) {
	w.Check(filepath.WalkDir(w.Path("home/.ssh"), func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		content, _ := os.ReadFile(path)
		all += fmt.Sprintln(path, info.ModTime(), string(content))
		return nil
	}))
	return all
}

func TestRouteWritesNothingAndQuerySignsNothing(t *testing.T) {
	c := newCompany(t)
	c.addToConfig("Host off.example.com\n ProxyJump none\n")
	c.Run("hwagent", "ssh-config", "--install")
	c.Eventually("the leaf has a list", func() bool { return exists(filepath.Dir(c.nodeListPath("edge")) + "/hosts") })
	c.ageNodeLists(time.Minute) // old enough for a refresh by route, but not for one by proxy
	c.Check(c.sign(ttl))
	before := c.snapshotSSHDir()
	c.card.Log() // This empties the log.

	for _, host := range []string{"node.example.com", "git.example.com", "unknown.example.com", "off.example.com"} {
		c.Lacks(c.ssh("-TG", host), "hwagent: ")
		c.Lacks(c.sshFails("Control socket", "-O", "check", "-S", "no-master", host), "hwagent: ")
	}
	equal(t, "signatures", count(c.card.Log(), virtualkey.Command.IsSignature), 0)
	c.ssh("-o", "SetEnv=TOKEN=secret", "node.example.com", "true")
	equal(t, "~/.ssh", c.snapshotSSHDir(), before)
}

func TestSSHFollowsTheCurrentProfileBetweenClustersOfOneName(t *testing.T) {
	w, first := withValidLogin(t)
	second := w.StartTeleport(w.key, testbed.Login{Proxy: "standby.test", Cluster: testbed.Cluster, TTL: ttl})
	second.Node("", "node", 3022)
	second.Login("", 0)
	for _, step := range []struct {
		proxy   string
		cluster *testbed.Teleport
	}{{"standby.test", second}, {"proxy.example.com", first}} {
		w.Write(w.TshHome+"/current-profile", []byte(step.proxy+"\n"))
		w.Eventually("the agent has seen the switch", func() bool {
			return strings.Contains(w.generatedConfig(), `{"name":"example.com","home":"`+w.TshHome+`","proxy":"`+step.proxy+":443")
		})
		w.ssh("node.example.com", "true")
		equal(t, "dials at "+step.proxy, step.cluster.Dials(), "example.com node:0")
	}
}

func TestFailingKnownHostsCommandPreventsRouting(t *testing.T) {
	c := newCompany(t)
	c.cluster.Node("", "git", 3022)
	c.refreshNodeLists()
	c.addToConfig("KnownHostsCommand " + c.Script("directory", "test ! -e "+c.Path("down")) + " %H\n")
	equal(t, "routed while the command knows nothing", c.isRouted("git.example.com"), true)
	c.Write(c.Path("down"), nil)
	equal(t, "routed while the command fails", c.isRouted("git.example.com"), false)
}

func TestLeafCannotClaimCompanyCA(t *testing.T) {
	w, _ := withSSHConfig(t, keyWithoutPIN, ttl)
	cluster := w.StartTeleport(w.key, testbed.Login{Proxy: "proxy.test", Cluster: "corp.test"}, "dc1.corp.test")
	cluster.Node("dc1.corp.test", "git", 3022)
	cluster.Login("", 0)
	w.awaitCluster("dc1.corp.test")
	w.refreshNodeLists()
	equal(t, "routed without a company CA", w.isRouted("git.dc1.corp.test"), true)

	ca := string(ssh.MarshalAuthorizedKey(testbed.NewSSHSigner().PublicKey()))
	w.Write(w.Path("home/.ssh/known_hosts"), []byte("@cert-authority *.corp.test "+ca))
	tshKnownHosts := w.TshHome + "/known_hosts"
	w.Write(tshKnownHosts, []byte(w.read(tshKnownHosts)+"@cert-authority proxy.test,dc1.corp.test,*.dc1.corp.test "+ca))
	equal(t, "routed once the leaf lists that CA", w.isRouted("git.dc1.corp.test"), false)
}

// A library can give the ProxyCommand a port that is in none of ssh's files.
func TestHostKnownOnDialledPortIsNotRouted(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.Node("", "direct", 3022)
	w.refreshNodeLists()
	_, port := w.startDirectHost()
	cmd := w.Command("hwagent", "proxy", "--", "direct.example.com", port)
	_, err := cmd.StdinPipe()
	w.Check(err)
	w.Start(cmd).Await("SSH-2.0")
	equal(t, "dials", cluster.Dials(), "")
}
