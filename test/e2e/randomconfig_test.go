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

// An configGenerator writes configurations as people do, by a seed.
type configGenerator struct {
	*rand.Rand
	w *world
}

func (a configGenerator) pick(choices ...string) string { return choices[a.IntN(len(choices))] }

func (a configGenerator) line(keyword, arguments string) string {
	keyword = a.pick(keyword, keyword, strings.ToLower(keyword), strings.ToUpper(keyword))
	return a.pick("", "  ", "\t") + keyword + a.pick(" ", " ", "=", " = ", "\t") + arguments + a.pick("\n", "\n", "\r\n")
}

func (a configGenerator) heading() string {
	pattern := func() string { return a.pick(slices.Concat(someNames, someAliases, somePatterns)...) }
	hosts := []string{pattern()}
	for range a.IntN(3) {
		hosts = append(hosts, a.pick("", "", "!")+pattern())
	}
	if a.IntN(3) == 0 {
		condition := a.pick("", "", ` exec "true"`, ` exec "false"`, " user git", " final")
		return a.line("Match", a.pick("host ", "originalhost ")+strings.Join(hosts, ",")+condition)
	}
	hosts[0] = a.pick(hosts[0], `"`+hosts[0]+`"`)
	return a.line("Host", strings.Join(hosts, " ")+a.pick("", "", " # mine"))
}

func (a configGenerator) settings() (text string) {
	hostNames := []string{"%h.example.com", "db.example.com", "git.example.com", "127.0.0.1"}
	for range 1 + a.IntN(3) {
		text += a.pick(
			a.line("ProxyJump", a.pick("bastion", "%r@bastion", "[2001:db8::1]:2222", "none")),
			a.line("ProxyCommand", a.pick("nc %h %p", "none")),
			a.line("HostName", a.pick(hostNames...)),
			a.line("HostName", a.pick(hostNames...)),
			a.line("Port", a.pick("1", "2")),
			a.line("User", "git"),
			a.line("IdentityFile", `"~/my keys/work"`),
			a.line("IdentitiesOnly", "yes"),
			a.line("IdentityAgent", a.pick("~/own.sock", "none")),
			a.line("ForwardAgent", "yes"),
			a.line("UserKnownHostsFile", "/dev/null"),
			a.line("GlobalKnownHostsFile", a.w.Path("global")),
			a.line("ProxyUseFdpass", "yes"),
			a.line("HostKeyAlgorithms", "ssh-ed25519"),
			a.line("CanonicalizeHostname", a.pick("yes", "always"))+a.line("CanonicalDomains", "example.com"),
		)
	}
	return text
}

func (a configGenerator) file(name string, depth int) (all string) {
	text := ""
	for i := range 1 + a.IntN(4) {
		text += a.heading() + a.settings()
		if depth < 2 && a.IntN(4) == 0 {
			folder := fmt.Sprint(name, ".", i, ".d")
			all += a.file(folder+"/hosts", depth+1)
			text += a.pick("Host *\n", "Match all\n", "") + a.line("Include", a.pick("", "~/.ssh/")+folder+a.pick("/*", "/hosts"))
		}
	}
	if depth == 0 {
		text += "Host *\n UserKnownHostsFile " + a.w.Path("home/.ssh/known_hosts") + "\n"
		text += a.pick("", "Match final all\n SendEnv LANG\n") // as Fedora's system file has
	}
	a.w.Write(a.w.Path("home/.ssh/"+name), []byte(text))
	return all + "--- " + name + "\n" + text
}

func (a configGenerator) knownHosts(path string) string {
	key, text := string(ssh.MarshalAuthorizedKey(a.w.key.SSH())), ""
	for range a.IntN(4) {
		text += a.pick(append(someNames, "@cert-authority *.example.com")...) + " " + key
	}
	a.w.Write(a.w.Path(path), []byte(text))
	return "--- " + path + "\n" + text
}

func configValue(resolved, keyword string) string {
	_, rest, _ := strings.Cut(resolved, "\n"+keyword+" ")
	found, _, _ := strings.Cut(rest, "\n")
	return found
}

func TestInstallingChangesNothingForAHostThatIsNoNode(t *testing.T) {
	w, cluster := withSSHConfig(t, keyWithoutPIN, ttl)
	w.agent.Kill()
	w.Program = w.Built(testbed.Shipped) // which starts many times faster
	cluster.OfflineNodes(someNodes...)
	cluster.Login("", 0)
	w.serve().Resolve(someNames...)
	unchanged, routed := 0, 0
	for seed := range *seeds {
		a := configGenerator{rand.New(rand.NewPCG(uint64(seed), 0)), w}
		written := a.file("config", 0) + a.knownHosts("home/.ssh/known_hosts") + a.knownHosts("global")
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
			// Only Teleport can know a name that resolves nowhere.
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
func (a configGenerator) describe(host string) (config, knownHosts string) {
	key := string(ssh.MarshalAuthorizedKey(a.w.key.SSH()))
	own := a.line("Host", a.pick(host, host+" other", strings.Replace(host, ".example.com", ".*", 1)))
	switch a.IntN(4) {
	case 0:
		config = own + a.line(a.pick("IdentityFile", "CertificateFile", "UserKnownHostsFile"), "~/own")
	case 1:
		config = own + a.pick(a.line("ProxyJump", a.pick("bastion", "none")), a.line("HostName", "203.0.113.7"))
	case 2:
		knownHosts = a.pick(host, "other,"+host, knownhosts.HashHostname(host), "@cert-authority "+host) + " " + key
	default:
		knownHosts = "@cert-authority " + a.pick("*", "*.example.com", "*.com,!github.com") + " " + key
	}
	config += "Host *\n UserKnownHostsFile " + a.w.Path("home/.ssh/known_hosts") + "\n"
	return config + a.pick("", " ProxyJump gateway\n", "Match final all\n SendEnv LANG\n"), knownHosts
}

func TestNoListLeafOrDNSAnswerChangesAHostThatTheUserHasDescribed(t *testing.T) {
	w, _ := withSSHConfig(t, keyWithoutPIN, ttl)
	w.agent.Kill()
	w.Program = w.Built(testbed.Shipped)
	hosts := []string{"git.example.com", "wiki.lan.example.com"}
	localNames, routed := w.read(w.Path("hosts")), 0
	for seed := range *seeds {
		a := configGenerator{rand.New(rand.NewPCG(uint64(seed), 2)), w}
		w.Run("hwagent", "ssh-config", "--uninstall")
		w.Check(os.RemoveAll(w.TshHome))
		proxy := a.pick("proxy.example.com", "example.com") // The second one owns the domain.
		leaf := a.pick("edge", "lan.example.com", "example.com", "com")
		w.StartTeleport(w.key, testbed.Login{Proxy: proxy}, leaf).Login("", 0)
		for _, host := range hosts {
			config, knownHosts := a.describe(host)
			w.Write(w.sshConfig(), []byte(config))
			w.Write(w.Path("home/.ssh/known_hosts"), []byte(knownHosts))
			before := w.ssh("-TG", host)
			w.Run("hwagent", "ssh-config", "--install")
			if w.isRouted("undescribed.example.com") {
				routed++
			}
			for range 4 {
				names := a.pick("", "git", "GIT", "wiki", "wiki.lan", host)
				for _, cluster := range []string{testbed.Cluster, leaf} {
					w.Write(w.Path("home/.ssh/hwagent.d/nodes/"+proxy+"/"+cluster+"/list"), []byte(names+"\t"+a.pick("id", "git")+"\t{}\n"))
				}
				w.Write(w.Path("hosts"), []byte(localNames+a.pick("", "127.0.0.1 "+host+"\n")))
				equal(t, fmt.Sprintf("seed %d: %s with:\n%s%s", seed, host, config, knownHosts), w.ssh("-TG", host), before)
			}
		}
	}
	equal(t, "some configuration lets another host through Teleport", routed > 0, true)
}
