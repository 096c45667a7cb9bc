package sshconfig

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"unicode"

	"hwagent/internal/text"
)

// Other programs read these blocks too. Some reject Match, and libssh rejects %n.
const (
	// The first newline ends the last line of a file that the blocks are appended to.
	opening = "\n# From `hwagent ssh-config`. ssh takes the first value it finds, so keep this above other Host blocks.\n"
	closing = "# Lines below this one apply to all hosts again.\nHost *\n"

	ownAgentPrefix = "    # without hwagent: "
	proxyPrefix    = "    ProxyCommand "

	// noQuotes keeps a name from ending the quotes around %h, which ssh before 9.6 would allow.
	noQuotes = ` "!*'*"`
)

// Print returns blocks for the person to keep themselves, and why any cluster was left out.
func (f Folder) Print(clusters []Cluster, s Settings) (string, []error) {
	plan := makePlan(context.Background(), newSurvey(nil), clusters, s)
	return f.render(plan, s), plan.Problems
}

// check refuses what cannot be quoted, for ssh and for the shell.
func (c Cluster) check(s Settings) error {
	if err := c.CheckName(); err != nil {
		return err
	}
	if isPublicDomain(c.Name) {
		return errors.New("its block would take every host on the internet that ends in ." + c.Name)
	}
	for _, value := range []string{c.Home, c.Proxy, c.User, s.Socket, s.Tsh, s.Program, s.AgentDir} {
		endsWindowsQuotes := runtime.GOOS == "windows" && strings.Contains(value, `"`)
		if strings.Contains(value, "${") || strings.ContainsFunc(value, unicode.IsControl) || endsWindowsQuotes {
			return fmt.Errorf("an SSH configuration cannot hold %q", text.Clean(value))
		}
	}
	return nil
}

func (f Folder) render(plan Plan, s Settings) string {
	if len(plan.Blocks) == 0 {
		return ""
	}
	var w strings.Builder
	w.WriteString(opening)
	for _, b := range plan.Blocks {
		w.WriteString(b.hostLine())
		for _, own := range b.ownAgents {
			encoded, _ := json.Marshal(own)
			fmt.Fprintf(&w, "%s%s\n", ownAgentPrefix, encoded)
		}
		// The agent chooses the certificate, since ssh reads its files before the login is renewed.
		// And with any CertificateFile, ssh no longer finds the person's own KEY-cert.pub.
		fmt.Fprintf(&w, "    IdentityAgent %s\n    IdentitiesOnly no\n", quoted(withoutTokens(s.Socket)))
		if b.Cluster != nil {
			w.WriteString(f.clusterLines(b, s))
		}
		w.WriteString("\n")
	}
	return w.String() + closing
}

func (b Block) hostLine() string {
	hosts := "Host " + b.Hosts
	for _, pattern := range b.Except {
		hosts += " !" + pattern
	}
	if hasWildcard(b.Hosts) && b.Cluster != nil {
		hosts += noQuotes
	}
	return hosts + "\n"
}

func (f Folder) clusterLines(b Block, s Settings) (lines string) {
	c := b.Cluster
	// The CAs go among the global files, so that the person's own known_hosts stays in use.
	lines += "    GlobalKnownHostsFile " + quoted(filepath.Join(c.Home, "known_hosts"))
	if c.Root != "" {
		lines += " " + quoted(f.RootCAFile(c.Name))
	}
	for _, path := range b.knownHosts {
		if _, err := os.Stat(f.ExpandPath(path)); err == nil { // AsyncSSH fails on one that is missing
			lines += " " + quoted(path)
		}
	}
	return lines + "\n" + proxyPrefix + proxyCommand(*c, s) + "\n"
}

func defaultKnownHosts() []string {
	return []string{filepath.Join(SystemFolder(), "ssh_known_hosts"), filepath.Join(SystemFolder(), "ssh_known_hosts2")}
}

// ExpandPath makes a path from `ssh -G` one that can be opened.
func (f Folder) ExpandPath(path string) string {
	if rest, ok := strings.CutPrefix(path, "~/"); ok {
		return filepath.Join(f.home(), rest)
	}
	return strings.Replace(path, "__PROGRAMDATA__", os.Getenv("ProgramData"), 1)
}

// proxyCommand has no %r, which ssh would paste into the shell's line whatever it holds.
// The command asks ssh for the user.
func proxyCommand(c Cluster, s Settings) string {
	words := []string{
		s.Program, "proxy", "--cluster=" + c.Name, "--proxy=" + c.Proxy, "--user=" + c.User,
		"--tsh=" + s.Tsh, "--tsh-home=" + c.Home,
	}
	if s.AgentDir != "" {
		words = append(words, "--agent-dir="+s.AgentDir)
	}
	for i, word := range words {
		words[i] = shellWord(withoutTokens(word))
	}
	return strings.Join(words, " ") + " -- " + shellWord("%h") + " %p"
}

func withoutTokens(s string) string { return strings.ReplaceAll(s, "%", "%%") }

// quoted makes a path one word of an SSH configuration.
func quoted(path string) string {
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(filepath.ToSlash(path)) + `"`
}

// Even inside single quotes, fish reads a backslash and csh an exclamation mark.
var shellParts = regexp.MustCompile(`[\\!]|[^\\!]+`)

// shellWord quotes s for every login shell. On Windows, ssh uses none.
func shellWord(s string) string {
	if runtime.GOOS == "windows" {
		return `"` + s + `"`
	}
	return shellParts.ReplaceAllStringFunc(s, func(part string) string {
		if part == `\` || part == "!" {
			return `\` + part
		}
		return text.ShellWord(part)
	})
}
