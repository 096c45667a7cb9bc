package sshconfig

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var seeds = flag.Int("seeds", 25, "how many configurations to write")

// A home is a person's, with the clusters example.com and edge.
type home struct {
	t      *testing.T
	folder Folder
	head   Head
}

func newHome(t *testing.T) *home {
	t.Helper()
	if _, err := exec.LookPath("ssh"); err != nil && os.Getenv("CI") == "" {
		t.Skip("ssh is missing")
	}
	h := &home{t: t, folder: Folder(filepath.Join(t.TempDir(), ".ssh"))}
	h.head.Settings = Settings{Socket: "/ours.sock", Tsh: "/tsh", Program: "/hwagent"}
	for _, name := range []string{"edge", "example.com"} {
		h.head.Clusters = append(h.head.Clusters,
			Cluster{Name: name, Home: "/tsh-home", Proxy: "proxy.example.com:443", User: "alice"})
	}
	return h
}

func (h *home) write(name, content string) {
	h.t.Helper()
	if err := Replace(filepath.Join(string(h.folder), name), content, 0o600); err != nil {
		h.t.Fatal(err)
	}
}

func (h *home) install() {
	h.t.Helper()
	plan := makePlan(h.t.Context(), newSurvey(h.folder.Read(h.folder.Config())), h.head.Clusters, h.head.Settings)
	if len(plan.Problems) > 0 {
		h.t.Fatal(plan.Problems)
	}
	_, err := h.folder.AddInclude()
	if err == nil {
		err = h.folder.Write(h.head, plan)
	}
	if err != nil {
		h.t.Fatal(err)
	}
}

// resolve is the oracle: ssh itself, on the real files.
func (h *home) resolve(name string) string {
	h.t.Helper()
	cmd := exec.Command("ssh", "-F", h.folder.Config(), "-G", name)
	cmd.Env = append(os.Environ(), "HOME="+h.folder.home())
	printed, err := cmd.Output()
	if err != nil {
		h.t.Fatalf("ssh -G %s: %v\n%s", name, err, h.files())
	}
	return string(printed)
}

func (h *home) files() (all string) {
	_ = filepath.WalkDir(string(h.folder), func(path string, _ os.DirEntry, _ error) error {
		if content := readRegular(path); content != "" && !strings.Contains(path, "before-hwagent") {
			all += "--- " + path + "\n" + content + "\n"
		}
		return nil
	})
	return all
}

func value(resolved, keyword string) string {
	_, rest, _ := strings.Cut(resolved, "\n"+keyword+" ")
	found, _, _ := strings.Cut(rest, "\n")
	return found
}

func isOurs(resolved string) bool {
	return strings.HasPrefix(value(resolved, "proxycommand"), "/hwagent proxy")
}

var (
	someNames = []string{
		"node.example.com", "git.example.com", "git2.example.com", "wiki.lan.example.com", "nas.lan.example.com",
		"db.example.com", "d1.example.com", "node.edge", "git.edge", "db", "d1", "wiki", "github.com",
	}
	somePatterns = []string{
		"*.lan.example.com", "git*", "git?.example.com", "*.edge", "d?", "*.lan.*", "n*.example.com", "*.com", "w*",
	}
	someHostNames = []string{"%h.example.com", "db.example.com", "wiki.lan.example.com", "203.0.113.7", "%h.other.test"}
)

// An author writes configurations as people do, by a seed.
type author struct{ *rand.Rand }

func (a author) pick(choices ...string) string { return choices[a.IntN(len(choices))] }

func (a author) line(keyword, arguments string) string {
	keyword = a.pick(keyword, keyword, strings.ToLower(keyword), strings.ToUpper(keyword))
	return a.pick("", "  ", "\t") + keyword + a.pick(" ", " ", "=", " = ", "\t") + arguments + a.pick("\n", "\n", "\r\n")
}

func (a author) pattern() string {
	return a.pick(slices.Concat(someNames, somePatterns, somePatterns)...)
}

func (a author) heading() string {
	hosts := []string{a.pattern()}
	for range a.IntN(3) {
		hosts = append(hosts, a.pick("", "", "!")+a.pattern())
	}
	if a.IntN(4) == 0 {
		return a.line("Match", a.pick("host ", "originalhost ")+strings.Join(hosts, ","))
	}
	hosts[0] = a.pick(hosts[0], `"`+hosts[0]+`"`)
	return a.line("Host", strings.Join(hosts, " ")+a.pick("", "", " # mine"))
}

func (a author) settings() (text string) {
	for range 1 + a.IntN(3) {
		text += a.pick(
			a.line("ProxyJump", fmt.Sprint("bastion", a.IntN(9))),
			a.line("ProxyCommand", fmt.Sprintf("nc -X %d %%h %%p", a.IntN(9))),
			a.line("HostName", a.pick(someHostNames...)),
			a.line("HostName", a.pick(someHostNames...)),
			a.line("Port", fmt.Sprint(2200+a.IntN(9))),
			a.line("IdentityFile", fmt.Sprintf(`"~/my keys/%d"`, a.IntN(9))),
			a.line("IdentitiesOnly", "yes"),
			a.line("IdentityAgent", "~/own.sock"),
		)
	}
	return text
}

func (a author) file(h *home, name string, depth int) {
	text := ""
	for i := range 1 + a.IntN(4) {
		text += a.heading() + a.settings()
		if depth < 2 && a.IntN(4) == 0 {
			folder := fmt.Sprint(name, ".", i, ".d")
			a.file(h, folder+"/hosts", depth+1)
			text += a.pick("Host *\n", "Match all\n", "") + a.line("Include", a.pick("", "~/.ssh/")+folder+a.pick("/*", "/hosts"))
		}
	}
	if depth == 0 {
		text += a.pick("", "Match final all\n SendEnv LANG\n") // as Fedora's system file has
	}
	h.write(name, text)
}

func TestAHostWithARouteOfItsOwnIsLeftAsItWas(t *testing.T) {
	routed, taken := 0, 0
	for seed := range *seeds {
		h := newHome(t)
		author{rand.New(rand.NewPCG(uint64(seed), 0))}.file(h, "config", 0)
		before := make(map[string]string)
		for _, name := range someNames {
			before[name] = h.resolve(name)
		}
		h.install()
		for _, name := range someNames {
			after, hostName := h.resolve(name), value(before[name], "hostname")
			hasRoute := value(before[name], "proxyjump")+value(before[name], "proxycommand") != ""
			isElsewhere := !strings.HasSuffix(hostName, ".example.com") && !strings.HasSuffix(hostName, ".edge")
			if (hasRoute || isElsewhere) && after != before[name] {
				t.Errorf("seed %d: %s has changed:\n%s", seed, name, h.files())
			}
			if value(after, "port") != value(before[name], "port") || value(after, "hostname") != hostName {
				t.Errorf("seed %d: %s has another address:\n%s", seed, name, h.files())
			}
			if hasRoute {
				routed++
			} else if isOurs(after) {
				taken++
			}
		}
	}
	if routed < *seeds || taken < *seeds {
		t.Errorf("the configurations test too little: %d hosts with a route, %d through Teleport", routed, taken)
	}
}

func TestWhichNamesGoThroughTeleport(t *testing.T) {
	for name, c := range map[string]struct{ config, teleport, unchanged string }{
		"nothing":        {"", "node.example.com a.b.example.com node.edge", "proxy.example.com example.com github.com"},
		"a bastion":      {"Host *.lan.example.com !x.lan.*\n ProxyJump b", "x.lan.example.com", "a.lan.example.com"},
		"an Include":     {"Include config.d/*", "node.example.com", "old.example.com"},
		"a Match":        {"Match host a.example.com,b.*\n ProxyJump b", "c.example.com", "a.example.com b.example.com"},
		"a HostName":     {"Host git.example.com\n HostName 203.0.113.7", "node.example.com", "git.example.com"},
		"the direct way": {"Host git.example.com\n ProxyCommand none", "node.example.com", "git.example.com"},
		"aliases":        {"Host db\n HostName db.example.com\nHost d? !dx\n HostName %h.edge", "db d1", "dx ddd"},
		"short names":    {"Host * !*.*\n HostName %h.example.com", "db node.example.com", "github.com"},
		"all but nodes":  {"Host *.example.com !node*\n ProxyJump b", "node1.example.com", "git.example.com"},
		"one way out":    {"Host *\n ProxyJump b", "node.example.com", "github.com"},
		"the same bastion": {
			"Host *.lan.example.com\n ProxyJump b\nHost *\n ProxyJump b", "node.example.com", "a.lan.example.com",
		},
		"a passed descriptor": {"Host *.edge\n ProxyUseFdpass yes", "node.example.com", "node.edge"},
		"a final Match":       {"Match final host a.example.com\n ProxyJump b", "node.example.com", "a.example.com"},
		"Fedora": {
			"Host wiki\n HostName wiki.lan.example.com\n ProxyJump b\nMatch final all\n SendEnv LANG", "node.example.com", "wiki",
		},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			h.write("config", c.config)
			h.write("config.d/old", "Host old.example.com\n ProxyJump b")
			before := make(map[string]string)
			for host := range strings.FieldsSeq(c.unchanged) {
				before[host] = h.resolve(host)
			}
			h.install()
			for host := range strings.FieldsSeq(c.teleport) {
				if !isOurs(h.resolve(host)) {
					t.Errorf("%s has no block:\n%s", host, h.files())
				}
			}
			for host, resolved := range before {
				if h.resolve(host) != resolved {
					t.Errorf("%s has changed:\n%s", host, h.files())
				}
			}
		})
	}
}

func TestANameWithAQuoteGetsNoBlock(t *testing.T) {
	h := newHome(t)
	h.write("config", "Host x\n HostName \"a'b.example.com\"\n")
	h.head.Clusters = h.head.Clusters[1:]
	h.install()
	h.write("config", readRegular(h.folder.Config())+"Match final all\n") // so that Host lines see the HostName
	generated := readRegular(h.folder.Generated())
	if isOurs(h.resolve("x")) {
		t.Errorf("the quote would reach the shell:\n%s", generated)
	}
}

func TestAnAnswerIsNotedOnlyWhileItMustHold(t *testing.T) {
	h := newHome(t)
	flag := filepath.Join(h.folder.home(), "flag")
	expect := func(user string) {
		t.Helper()
		a, err := h.folder.Read(h.folder.Config()).AskWithoutBlocks(t.Context(), CallTo("db"))
		if err != nil || a.User != user {
			t.Fatalf("got %q, %v; want %q", a.User, err, user)
		}
	}
	h.write("config", "Include more")
	h.write("more", "User first")
	expect("first")
	notes, _ := filepath.Glob(filepath.Join(h.folder.Extras(), "answers", "*", "*"))
	if len(notes) != 1 || Replace(notes[0], `{"User": "noted"}`, 0o600) != nil {
		t.Fatalf("the notes are %q", notes)
	}
	expect("noted")
	h.write("more", "Match exec \"test -e "+flag+"\"\n User flagged\nHost *\n User second")
	expect("second")
	h.write("../flag", "")
	expect("flagged")
}

func TestANotedAnswerServesNoOtherQuestion(t *testing.T) {
	h := newHome(t)
	ask := func(args ...string) Answer {
		t.Helper()
		call := ParseCall(append([]string{"ssh"}, args...))
		a, err := h.folder.Read(h.folder.Config()).AskWithoutBlocks(t.Context(), call)
		if err != nil {
			t.Fatal(err)
		}
		return a
	}
	expectUser := func(user string, args ...string) {
		t.Helper()
		if got := ask(args...).User; got != user {
			t.Errorf("ssh %q logs in as %q, want %q", args, got, user)
		}
	}
	expectAgentToFollow := func(args ...string) {
		t.Helper()
		for _, folder := range []string{"/one", "/two"} {
			t.Setenv("AGENTS", folder)
			if got := ask(args...).IdentityAgent; got != folder+"/agent" {
				t.Errorf("ssh %q uses the agent %q, want the one in %s", args, got, folder)
			}
		}
	}
	h.write("config", "Include more")
	h.write("more", "Host db\n User first\nHost web\n User other")
	expectUser("first", "db")
	expectUser("other", "web")
	expectUser("given", "-l", "given", "db")
	h.write("more", "Host db\n User second")
	expectUser("second", "db")

	expectAgentToFollow("-o", "IdentityAgent=${AGENTS}/agent", "db")
	h.write("more", "IdentityAgent ${AGENTS}/agent")
	expectAgentToFollow("db")
}
