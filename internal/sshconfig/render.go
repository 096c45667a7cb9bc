package sshconfig

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"hwagent/internal/text"
)

// noQuotes keeps a name from ending the quotes around %h, which ssh before 9.6 would allow.
const noQuotes = "!*'*"

// A rendered is one of our files as it should be.
type rendered struct{ path, content string }

// render returns our files, each after those that it names.
func (f Folder) render(h State, config *Config) []rendered {
	names := h.Names()
	// Some programs reject a configuration with Match. They pass over an Include whose path is in quotes.
	const include = "\nInclude \"hwagent.d/ssh/match\"\n"
	return []rendered{
		{f.KnownHosts(), knownHosts(names.Served)},
		{f.routeScript(), routeScript(h.Program)},
		{f.matchFile(), f.matchLines(h.Settings, names, config)},
		{f.Generated(), h.String() + include + includeNames(names.Served) + forParamiko(names.Served, h.Settings)},
	}
}

// matchLines has ssh ask `hwagent route` before it applies anything of ours.
func (f Folder) matchLines(s Settings, names Names, config *Config) string {
	var w strings.Builder
	w.WriteString("# hwagent keeps this file up to date. Edits are lost.\n")
	match := func(list, flag string) {
		fmt.Fprintf(&w, "\nMatch host \"%s,%s\" exec \"%s\"\n%s", list, noQuotes, f.routeCommand(s.Program, flag), agentLines(s))
	}
	if len(names.Served) > 0 {
		for _, list := range config.ownTshFilter().lists() {
			match(list, " --own-tsh")
		}
	}
	forNode := f.nodeLines(s, config)
	// For a leaf that waits, the answer is no, but the person is told why.
	for _, list := range config.nodeFilter(slices.Concat(names.Served, names.Waiting)).lists() {
		match(list, "")
		w.WriteString(forNode)
	}
	return w.String()
}

// agentLines leave the certificate to the agent, since ssh reads its files before the login is
// renewed. And with any CertificateFile, ssh no longer finds the person's own KEY-cert.pub.
func agentLines(s Settings) string {
	return "    IdentityAgent " + quoted(withoutTokens(s.Socket)) + "\n    IdentitiesOnly no\n"
}

func (f Folder) nodeLines(s Settings, config *Config) string {
	lines := includeAsking + f.knownHostsLine([]string{f.KnownHosts()}, config.globalKnownHosts())
	// %h needs no quotes, since route says no to a name that would.
	return lines + "    ProxyUseFdpass no\n    ProxyCommand " + shellWord(withoutTokens(s.Program)) + " proxy -- %h %p\n"
}

func (c *Config) globalKnownHosts() []string {
	if given := c.Settings([]string{AnyHost}, "globalknownhostsfile"); len(given) > 0 {
		return given[0].Args
	}
	return defaultKnownHosts()
}

// knownHostsLine keeps the person's global files in use, which may revoke a key.
func (f Folder) knownHostsLine(ours, theirs []string) string {
	line := "    GlobalKnownHostsFile"
	for _, path := range ours {
		line += " " + quoted(path)
	}
	for _, path := range theirs {
		if _, err := os.Stat(f.ExpandPath(path)); err == nil { // AsyncSSH fails on one that is missing
			line += " " + quoted(path)
		}
	}
	return line + "\n"
}

func defaultKnownHosts() []string {
	return []string{filepath.Join(SystemFolder(), "ssh_known_hosts"), filepath.Join(SystemFolder(), "ssh_known_hosts2")}
}

// routeCommand goes between double quotes, inside which ssh's releases differ on every escape.
func (f Folder) routeCommand(program, flag string) string {
	if runtime.GOOS == "windows" {
		// cmd.exe has no safe quotes for %h either. route finds the host on ssh's command line.
		return withoutTokens(forCmd.Replace(program)) + " route" + flag
	}
	script := shellWord(withoutTokens(f.routeScript()))
	if strings.ContainsAny(script, `"\`) {
		script = "~/.ssh/hwagent.d/ssh/route"
	}
	return "/bin/sh " + script + flag + " -- '%h'"
}

var forCmd = strings.NewReplacer(" ", "^ ", "^", "^^", "&", "^&", "(", "^(", ")", "^)", ",", "^,", ";", "^;", "=", "^=")

// routeScript says no in silence once hwagent is removed. It also spares the ssh that route asks a second hwagent.
func routeScript(program string) string {
	return "# hwagent keeps this file up to date. ssh runs it to learn whether a host is a node.\n" +
		"hwagent=" + text.ShellWord(program) + "\n" +
		`[ -z "$` + askingVariable + `" ] && [ -x "$hwagent" ] && exec "$hwagent" route "$@"` + "\n"
}
