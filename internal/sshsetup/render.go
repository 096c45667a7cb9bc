package sshsetup

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"hwagent/internal/openssh"
	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/teleport"
	"hwagent/internal/text"
)

const generatedComment = "# hwagent keeps this file up to date. Edits are lost.\n"

// Many programs read ssh's files, and each parses them differently. These spellings mean
// nothing special to a current OpenSSH, but hide lines from programs that would misread them.
const (
	// kevinburke/ssh_config, which go-git uses, rejects a configuration that has a Match line.
	// It skips an Include whose path is in double quotes.
	includeMatch = `Include "` + matchFilePath + `"` + "\n"

	// OpenSSH before 8.5 rejects a configuration that has a KnownHostsCommand line, and libraries
	// ignore that line, so they need the CA file instead. Only OpenSSH 8.7 and later removes both
	// the single quotes and the backslash from this path. All others find no such file.
	includeVerify = `    Include '` + sshDirPath + `/\` + verifyFileName + "'\n"

	// noQuotes keeps a name from ending the quotes around %h, which ssh before 9.6 would allow.
	noQuotes = "!*'*"

	// Ruby's net-ssh ignores "exec", and would apply hwagent's settings to company hosts too. It takes
	// a leading "!" to negate the whole list, so for net-ssh this criterion matches no host.
	safeHostsOnly = `host "` + noQuotes + `,*"`
)

// render returns the generated files. A file comes after the files that it names.
func (f Folder) render(state State, config *sshconfig.Config) []generatedFile {
	names := state.Names()
	main := state.String() + "\n" + includeMatch + completionIncludes(names.Served) +
		paramikoBlocks(names.Served, state.Settings)
	return []generatedFile{
		f.caFile(names.Served),
		newGeneratedFile(f.routeScript(), routeScript(state.Program)),
		newGeneratedFile(f.verifyFile(), verifyLines(state.Program, config)),
		newGeneratedFile(f.matchFile(), f.matchLines(state.Settings, names, config)),
		newGeneratedFile(f.Generated(), main),
	}
}

// matchLines returns the Match blocks. They make ssh run `hwagent route` before it applies any of hwagent's
// settings.
func (f Folder) matchLines(s Settings, names teleport.Names, config *sshconfig.Config) string {
	var w strings.Builder
	w.WriteString(generatedComment)
	match := func(list, flag string) {
		fmt.Fprintf(&w, "\nMatch host \"%s\" %s exec \"%s\"\n", list, safeHostsOnly, f.routeCommand(s.Program, flag))
		w.WriteString(agentLines(s))
	}
	if len(names.Served) > 0 {
		for _, list := range ownTshFilter(config).lists() {
			match(list, " --own-tsh")
		}
	}
	// Leaves that wait for confirmation are included, so that route can tell the user about them.
	for _, list := range nodeFilter(config, slices.Concat(names.Served, names.Waiting)).lists() {
		match(list, "")
		w.WriteString(f.nodeLines(s, names.Served, config))
	}
	return w.String()
}

// agentLines returns the settings that make ssh use the agent. They include no CertificateFile, for two reasons.
// ssh would read that file before a new login has replaced it, and it would stop looking for the user's own
// KEY-cert.pub.
func agentLines(s Settings) string {
	return "    IdentityAgent " + quoted(escapePercent(s.Socket)) + "\n    IdentitiesOnly no\n"
}

// nodeLines returns the settings that verify a node and connect to it through `hwagent proxy`.
func (f Folder) nodeLines(s Settings, served []teleport.Cluster, config *sshconfig.Config) string {
	var w strings.Builder
	if runtime.GOOS != "windows" { // KnownHostsCommand has not been tried with Windows' ssh.
		w.WriteString(includeVerify)
	}
	w.WriteString(f.knownHostsLine([]string{f.KnownHosts()}, globalKnownHosts(config)))
	if config.Canonicalizes {
		w.WriteString("    CanonicalizeFallbackLocal yes\n") // A node's name need not resolve.
	}
	if config.Canonicalizes && completesToCluster(config, served) {
		w.WriteString("    CanonicalizeHostname always\n") // With "yes", the ProxyCommand would turn it off.
	}
	w.WriteString("    ProxyUseFdpass no\n")
	// %h needs no quotes, because route refuses every name that would.
	w.WriteString("    ProxyCommand " + shellWord(escapePercent(s.Program)) + " proxy -- %h %p\n")
	return w.String()
}

// verifyLines returns the settings that make ssh check a node's certificate with `hwagent verify-host`. ssh also
// runs the command before it connects, with the reason ORDER. The shell answers that call, to save time.
//
// The GlobalKnownHostsFile line takes precedence over the one that names hwagent's CA file. It has all of the
// user's global files, because any of them may revoke a key.
func verifyLines(program string, config *sshconfig.Config) string {
	global := defaultKnownHosts()
	for _, s := range config.All {
		if s.Keyword == "globalknownhostsfile" && s.Value() != "none" {
			global = append(global, s.Args...)
		}
	}
	slices.Sort(global)
	global = slices.Compact(global)

	var w strings.Builder
	w.WriteString(generatedComment)
	w.WriteString(`KnownHostsCommand /bin/sh -c 'test "$0" = ORDER || exec "$@"' %I `)
	w.WriteString(quoted(escapePercent(program)) + " verify-host -- %h %H %t %K\n")
	w.WriteString("GlobalKnownHostsFile")
	const sshLimit = 32
	for _, path := range global[:min(sshLimit, len(global))] {
		w.WriteString(" " + quoted(path))
	}
	return w.String() + "\n"
}

// globalKnownHosts returns the global files that the user's configuration gives every host.
func globalKnownHosts(c *sshconfig.Config) []string {
	if given := c.Settings([]string{sshconfig.AnyHost}, "globalknownhostsfile"); len(given) > 0 {
		return given[0].Args
	}
	return defaultKnownHosts()
}

// knownHostsLine returns a GlobalKnownHostsFile line with the CA files. It keeps the user's global files in use,
// because they may revoke a key.
func (f Folder) knownHostsLine(caFiles, globalFiles []string) string {
	line := "    GlobalKnownHostsFile"
	for _, path := range caFiles {
		line += " " + quoted(path)
	}
	for _, path := range globalFiles {
		if _, err := os.Stat(f.ExpandPath(path)); err == nil { // AsyncSSH fails on a missing file.
			line += " " + quoted(path)
		}
	}
	return line + "\n"
}

func defaultKnownHosts() []string {
	dir := sshconfig.SystemFolder()
	return []string{filepath.Join(dir, "ssh_known_hosts"), filepath.Join(dir, "ssh_known_hosts2")}
}

// routeCommand returns the command of a Match line. It must not contain a double quote or a
// backslash, on which ssh's releases differ. That is why the program's path is in a script.
//
// If the script is missing or damaged, the command fails silently, so the Match line does not apply.
func (f Folder) routeCommand(program, flag string) string {
	if runtime.GOOS == "windows" {
		// cmd.exe cannot quote %h safely, so route reads the host from ssh's command line.
		return escapePercent(cmdEscaper.Replace(program)) + " route" + flag
	}
	script := f.routeScript()
	if !openssh.IsHostName(strings.ReplaceAll(script, "/", "")) { // The path would need quotes.
		script = "~/.ssh/" + routeScriptPath
	}
	return "exec /bin/sh -c 'exec 3>&2 2>/dev/null && . " + script + "; exit 1' sh" + flag + " -- '%h'"
}

var cmdEscaper = strings.NewReplacer(
	" ", "^ ", "^", "^^", "&", "^&", "(", "^(", ")", "^)", ",", "^,", ";", "^;", "=", "^=",
)

// routeScript returns a script that runs `hwagent route`, unless hwagent has been removed or is itself the
// caller of this ssh. It is one compound command, so that a truncated copy runs nothing.
func routeScript(program string) string {
	return generatedComment +
		"hwagent=" + text.ShellWord(program) + "\n" +
		`if [ -z "$` + sshconfig.ResolvingVariable + `" ] && [ -x "$hwagent" ]; then` + "\n" +
		`	exec "$hwagent" route "$@" 2>&3 3>&-` + "\n" +
		"fi\n"
}
