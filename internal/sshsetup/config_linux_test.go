package sshsetup

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"hwagent/internal/files"
	"hwagent/internal/teleport"
)

// A home is a user's home directory for a test, with the clusters example.com and edge.
type home struct {
	t      *testing.T
	folder Folder
	state  State
}

func newHome(t *testing.T) *home {
	t.Helper()
	h := &home{t: t, folder: Folder(filepath.Join(t.TempDir(), ".ssh"))}
	h.state.Settings = Settings{Socket: "/ours.sock", Tsh: "/tsh", Program: "/hwagent"}
	for _, name := range []string{"edge", "example.com"} {
		h.state.Clusters = append(h.state.Clusters, teleport.Cluster{Name: name, Home: "/tsh-home", Proxy: "proxy.example.com:443", User: "alice"})
	}
	return h
}

func (h *home) write(name, content string) {
	h.t.Helper()
	if err := files.WriteNoSync(filepath.Join(string(h.folder), name), content); err != nil {
		h.t.Fatal(err)
	}
}

func (h *home) install() error {
	_, err := h.folder.Update(func(State) (State, error) { return h.state, nil })
	return err
}

func TestWhichNamesAreInTheFilter(t *testing.T) {
	for config, want := range map[string]string{
		"Host git\n HostName git.example.org":                 "*.edge,*.example.com",
		"Host db a.edge\n HostName DB.Example.com":            "*.edge,*.example.com,db",
		"Host \"a b\" c,d\n HostName %h.edge":                 "*.edge,*.example.com,a*b,c*d",
		"Host * !*.*\n HostName %h.edge":                      "*.edge,*.example.com *,!*.*",
		"Match user me originalhost a,b\n HostName %h.edge":   "*.edge,*.example.com,a,b",
		"Match exec \"test host x\"\n HostName db.edge":       "*,*.edge,*.example.com",
		"Host a\n Include more\nHost b\n Include more":        "*.edge,*.example.com,a,b",
		"CanonicalDomains example.org":                        "*.edge,*.example.com",
		"CanonicalDomains example.org example.com":            "*.edge,*.example.com *,!*.*.*",
		"CanonicalDomains example.com\nCanonicalizeMaxDots 0": "*.edge,*.example.com *,!*.*",
	} {
		h := newHome(t)
		h.write("config", config)
		h.write("more", "HostName %h.example.com")
		if got := strings.Join(nodeFilter(h.folder.Read(h.folder.Config()), h.state.Clusters).lists(), " "); got != want {
			t.Errorf("%q: got %s, want %s", config, got, want)
		}
	}
}

func TestNoLineIsTooLongForLibssh(t *testing.T) {
	h := newHome(t)
	var config strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&config, "Host alias%d\n HostName node%[1]d.edge\n", i)
	}
	h.write("config", config.String())
	if err := h.install(); err != nil {
		t.Fatal(err)
	}
	written := files.Read(h.folder.matchFile())
	if n := strings.Count(written, "alias"); n != 1000 {
		t.Errorf("%d aliases are written", n)
	}
	for line := range strings.Lines(written) {
		if len(line) >= 1024 {
			t.Fatalf("a line has %d bytes", len(line))
		}
	}
}

func TestConcurrentUpdatesKeepAllChanges(t *testing.T) {
	h := newHome(t)
	var writers sync.WaitGroup
	for i := range 10 {
		writers.Go(func() {
			_, err := h.folder.Update(func(before State) (State, error) {
				before.Clusters = append(before.Clusters, teleport.Cluster{Name: fmt.Sprint("c", i), Proxy: "p"})
				return before, nil
			})
			if err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	if state, _ := h.folder.State(); len(state.Clusters) != 10 {
		t.Errorf("the clusters are %v", state.Clusters)
	}
}

func TestAnEditKeepsWhatAnotherProgramWritesMeanwhile(t *testing.T) {
	for name, meanwhile := range map[string]func(h *home){
		"added":    func(h *home) { _ = appendTo(h.folder.Config(), "Host theirs\n") },
		"replaced": func(h *home) { h.write("config", "Host theirs\nHost old\n") },
	} {
		h := newHome(t)
		h.write("config", "Host old\n")
		once := sync.OnceFunc(func() { meanwhile(h) })
		_, err := h.folder.edit(true, func(content []byte) []byte {
			once()
			return append([]byte("Host ours\n"), content...)
		})
		lines := slices.Sorted(strings.Lines(files.Read(h.folder.Config())))
		if got := strings.Join(lines, ""); err != nil || got != "Host old\nHost ours\nHost theirs\n" {
			t.Errorf("%s: %v, and the file has:\n%s", name, err, got)
		}
	}
}
