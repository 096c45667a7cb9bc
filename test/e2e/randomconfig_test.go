//go:build linux

package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/knownhosts"

	"hwagent/test/internal/testbed"
)

var seeds = flag.Int("seeds", 12, "how many SSH configurations to write")

// The cluster example.com has the nodes below, and the leaf edge has none. All these names resolve.
var (
	someNodes = []string{"node", "db", "d1"}
	someNames = []string{
		"node.example.com", "db.example.com", "d1.example.com",
		"git.example.com", "git2.example.com", "wiki.lan.example.com", "git.edge", "proxy.example.com", "github.com",
	}
	someAliases  = []string{"db", "d1", "git", "wiki", "GIT.example.com"}
	somePatterns = []string{"*", "*.lan.example.com", "git*", "git?.example.com", "*.edge", "d?", "*.example.com", "*.com", "w*"}
)

// A configGenerator writes random but realistic SSH configurations.
type configGenerator struct {
	*rand.Rand
	w *world
}

func (g configGenerator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

// line returns one setting, with random case, indentation, separator and line ending.
func (g configGenerator) line(keyword, arguments string) string {
	keyword = g.pick(keyword, keyword, strings.ToLower(keyword), strings.ToUpper(keyword))
	return g.pick("", "  ", "\t") + keyword + g.pick(" ", " ", "=", " = ", "\t") + arguments + g.pick("\n", "\n", "\r\n")
}

// heading returns a random Host or Match line.
func (g configGenerator) heading() string {
	pattern := func() string { return g.pick(slices.Concat(someNames, someAliases, somePatterns)...) }
	hosts := []string{pattern()}
	for range g.IntN(3) {
		hosts = append(hosts, g.pick("", "", "!")+pattern())
	}
	if g.IntN(3) == 0 {
		condition := g.pick("", "", ` exec "true"`, ` exec "false"`, " user git", " final")
		return g.line("Match", g.pick("host ", "originalhost ")+strings.Join(hosts, ",")+condition)
	}
	hosts[0] = g.pick(hosts[0], `"`+hosts[0]+`"`)
	return g.line("Host", strings.Join(hosts, " ")+g.pick("", "", " # mine"))
}

func (g configGenerator) settings() (text string) {
	hostNames := []string{"%h.example.com", "db.example.com", "git.example.com", "127.0.0.1"}
	for range 1 + g.IntN(3) {
		text += g.pick(
			g.line("ProxyJump", g.pick("bastion", "%r@bastion", "[2001:db8::1]:2222", "none")),
			g.line("ProxyCommand", g.pick("nc %h %p", "none")),
			g.line("HostName", g.pick(hostNames...)),
			g.line("HostName", g.pick(hostNames...)),
			g.line("Port", g.pick("1", "2")),
			g.line("User", "git"),
			g.line("IdentityFile", `"~/my keys/work"`),
			g.line("IdentitiesOnly", "yes"),
			g.line("IdentityAgent", g.pick("~/own.sock", "none")),
			g.line("ForwardAgent", "yes"),
			g.line("UserKnownHostsFile", "/dev/null"),
			g.line("GlobalKnownHostsFile", g.w.Path("global")),
			g.line("ProxyUseFdpass", "yes"),
			g.line("HostKeyAlgorithms", "ssh-ed25519"),
			g.line("CanonicalizeHostname", g.pick("yes", "always"))+g.line("CanonicalDomains", "example.com"),
		)
	}
	return text
}

// file writes a random configuration under ~/.ssh, with includes. It returns the text of all files, for failure
// messages.
func (g configGenerator) file(name string, depth int) (all string) {
	text := ""
	for i := range 1 + g.IntN(4) {
		text += g.heading() + g.settings()
		if depth < 2 && g.IntN(4) == 0 {
			folder := fmt.Sprint(name, ".", i, ".d")
			all += g.file(folder+"/hosts", depth+1)
			text += g.pick("Host *\n", "Match all\n", "") + g.line("Include", g.pick("", "~/.ssh/")+folder+g.pick("/*", "/hosts"))
		}
	}
	if depth == 0 {
		text += "Host *\n UserKnownHostsFile " + g.w.Path("home/.ssh/known_hosts") + "\n"
		text += g.pick("", "Match final all\n SendEnv LANG\n") // as Fedora's system file has
	}
	g.w.Write(g.w.Path("home/.ssh/"+name), []byte(text))
	return all + "--- " + name + "\n" + text
}

// knownHosts writes a random known_hosts file, and returns its text for failure messages.
func (g configGenerator) knownHosts(path string) string {
	key := string(ssh.MarshalAuthorizedKey(g.w.key.SSH()))
	text := ""
	for range g.IntN(4) {
		text += g.pick(append(someNames, "@cert-authority *.example.com")...) + " " + key
	}
	g.w.Write(g.w.Path(path), []byte(text))
	return "--- " + path + "\n" + text
}

// configValue returns the value of keyword in the output of `ssh -G`.
func configValue(resolved, keyword string) string {
	_, rest, _ := strings.Cut(resolved, "\n"+keyword+" ")
	found, _, _ := strings.Cut(rest, "\n")
	return found
}

func TestInstallingChangesNothingForOtherHosts(t *testing.T) {
	w, cluster := withSSHConfig(t, keyWithoutPIN, ttl)
	w.agent.Kill()
	w.Program = w.Built(testbed.Shipped) // It starts much faster without the race detector.
	cluster.OfflineNodes(someNodes...)
	cluster.Login("", 0)
	w.serve().Resolve(someNames...)
	unchanged, routed := 0, 0
	for seed := range *seeds {
		g := configGenerator{rand.New(rand.NewPCG(uint64(seed), 0)), w}
		written := g.file("config", 0) + g.knownHosts("home/.ssh/known_hosts") + g.knownHosts("global")
		resolve := func(name string) string {
			output, _ := w.Try("ssh", "-F", w.sshConfig(), "-TG", name)
			return output
		}
		before := make(map[string]string)
		for _, name := range slices.Concat(someNames, someAliases) {
			before[name] = resolve(name)
		}
		w.Run("hwagent", "ssh-config", "--install")
		for name, was := range before {
			hostName := configValue(was, "hostname")
			isNode := slices.Contains(someNames[:len(someNodes)], hostName)
			// A name in the cluster's domain that does not resolve may be a node.
			mayBeNode := !slices.Contains(someNames, hostName) && strings.HasSuffix(hostName, ".example.com")
			switch is := resolve(name); {
			case is == was:
				unchanged++
			case !isNode && !mayBeNode:
				t.Fatalf("seed %d: %s has changed:\n%s", seed, name, written)
			case configValue(is, "hostname") != hostName || configValue(is, "port") != configValue(was, "port"):
				t.Fatalf("seed %d: %s has another address:\n%s", seed, name, written)
			default:
				routed++
			}
		}
	}
	if unchanged < *seeds || routed < *seeds {
		t.Errorf("the configurations test too little: %d hosts are unchanged, and %d go through Teleport", unchanged, routed)
	}
}

func TestWhichNodesGoThroughTeleport(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.LabelledNode("edge", "node", nil)
	w.refreshNodeLists()
	w.Program = w.Built(testbed.Shipped)
	w.Write(w.Path("home/.ssh/config.d/old"), []byte("Host old.example.com\n ProxyJump b"))
	for config, c := range map[string]struct{ teleport, not string }{
		"": {"node.example.com a.b.example.com node.edge", "proxy.example.com example.com"},
		"Host *.lan.example.com !x.lan.*\n ProxyJump b":                                              {"x.lan.example.com", "a.lan.example.com"},
		"Include config.d/*":                                                                         {"node.example.com", "old.example.com"},
		"Match host a.example.com,b.*\n ProxyJump b":                                                 {"c.example.com", "a.example.com b.example.com"},
		"Host git.example.com\n HostName 203.0.113.7":                                                {"node.example.com", "git.example.com"},
		"Host git.example.com\n ProxyCommand none":                                                   {"node.example.com", "git.example.com"},
		"Host db\n HostName db.example.com\nHost d? !dx\n HostName %h.edge":                          {"db d1", "dx ddd"},
		"Host * !*.*\n HostName %h.example.com":                                                      {"db node.example.com", "github.com"},
		"Host *.example.com !node*\n ProxyJump b":                                                    {"node1.example.com", "git.example.com"},
		"Host git.example.com\n User git\nHost *\n ProxyJump b":                                      {"node.example.com", "git.example.com"},
		"Host *.lan.example.com\n ProxyJump b\nHost *\n ProxyJump b":                                 {"node.example.com", "a.lan.example.com"},
		"Match host *.edge exec false\n ProxyJump a\nHost *\n ProxyJump b":                           {"node.edge", "github.com"},
		"Match final host a.example.com\n ProxyJump b":                                               {"node.example.com", "a.example.com"},
		"Host wiki\n HostName a.example.com\n ProxyJump b\nMatch final all\n SendEnv LANG":           {"a.example.com", "wiki"},
		"Host x\n HostName \"a'b.edge\"\nHost y\n HostName a;b.edge\nMatch final all\n SendEnv LANG": {"node.edge", "x y"},
	} {
		w.Write(w.sshConfig(), []byte(config))
		w.Run("hwagent", "ssh-config", "--install")
		for _, host := range strings.Fields(c.teleport + " " + c.not) {
			equal(t, host+" is routed with:\n"+config+"\n", w.isRouted(host), slices.Contains(strings.Fields(c.teleport), host))
		}
	}
}

// describe returns a configuration and a known_hosts file in which the user has described the host.
func (g configGenerator) describe(host string) (config, knownHosts string) {
	key := string(ssh.MarshalAuthorizedKey(g.w.key.SSH()))
	own := g.line("Host", g.pick(host, host+" other", strings.Replace(host, ".example.com", ".*", 1)))
	switch g.IntN(4) {
	case 0:
		config = own + g.line(g.pick("IdentityFile", "CertificateFile", "UserKnownHostsFile"), "~/own")
	case 1:
		config = own + g.pick(g.line("ProxyJump", g.pick("bastion", "none")), g.line("HostName", "203.0.113.7"))
	case 2:
		knownHosts = g.pick(host, "other,"+host, knownhosts.HashHostname(host), "@cert-authority "+host) + " " + key
	default:
		knownHosts = "@cert-authority " + g.pick("*", "*.example.com", "*.com,!github.com") + " " + key
	}
	config += "Host *\n UserKnownHostsFile " + g.w.Path("home/.ssh/known_hosts") + "\n"
	return config + g.pick("", " ProxyJump gateway\n", "Match final all\n SendEnv LANG\n"), knownHosts
}

func TestUserConfiguredHostIsUnaffectedByListsLeavesAndDNS(t *testing.T) {
	w, _ := withSSHConfig(t, keyWithoutPIN, ttl)
	w.agent.Kill()
	w.Program = w.Built(testbed.Shipped)
	hosts := []string{"git.example.com", "wiki.lan.example.com"}
	localNames := w.read(w.Path("hosts"))
	routed := 0
	for seed := range *seeds {
		g := configGenerator{rand.New(rand.NewPCG(uint64(seed), 2)), w}
		w.Run("hwagent", "ssh-config", "--uninstall")
		w.Check(os.RemoveAll(w.TshHome))
		proxy := g.pick("proxy.example.com", "example.com") // The second one owns the domain.
		leaf := g.pick("edge", "lan.example.com", "example.com", "com")
		w.StartTeleport(w.key, testbed.Login{Proxy: proxy}, leaf).Login("", 0)
		for _, host := range hosts {
			config, knownHosts := g.describe(host)
			w.Write(w.sshConfig(), []byte(config))
			w.Write(w.Path("home/.ssh/known_hosts"), []byte(knownHosts))
			before := w.ssh("-TG", host)
			w.Run("hwagent", "ssh-config", "--install")
			if w.isRouted("undescribed.example.com") {
				routed++
			}
			for range 4 {
				names := g.pick("", "git", "GIT", "wiki", "wiki.lan", host)
				for _, cluster := range []string{testbed.Cluster, leaf} {
					w.Write(w.Path("home/.ssh/hwagent.d/nodes/"+proxy+"/"+cluster+"/list"), []byte(names+"\t"+g.pick("id", "git")+"\t{}\n"))
				}
				w.Write(w.Path("hosts"), []byte(localNames+g.pick("", "127.0.0.1 "+host+"\n")))
				equal(t, fmt.Sprintf("seed %d: %s with:\n%s%s", seed, host, config, knownHosts), w.ssh("-TG", host), before)
			}
		}
	}
	equal(t, "some configuration lets another host through Teleport", routed > 0, true)
}
