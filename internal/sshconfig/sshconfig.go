// Package sshconfig writes the OpenSSH configuration for Teleport logins, and the
// daemon runs it to keep that up to date. Names from a tsh home are quoted for ssh
// and for the shell, or else refused.
package sshconfig

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"unicode"

	"hwagent/certs"
	"hwagent/internal/text"
)

// hostName has nothing that ssh would read as a pattern or an option.
var hostName = regexp.MustCompile(`^[\pL\pN_][\pL\pM\pN_.-]*$`)

// anyPort stands for "no port was given". ssh has no port 0, which is what makes
// Teleport's router find a node on whichever port it has.
const anyPort = "65535"

// A target is a cluster, and the login by which it is reached.
type target struct {
	cluster string
	login   certs.Login
}

// Render returns a block for each cluster that a login with a hardware key opens,
// and why any was left out. Of several logins, the first unexpired wins.
func Render(logins []certs.Login, s Settings, own Own) (config string, skipped []error) {
	var chosen []target
	for _, c := range certs.Clusters(slices.DeleteFunc(slices.Clone(logins), func(l certs.Login) bool { return l.Hardware == nil })) {
		if len(c.Logins) == 0 {
			continue
		}
		t := target{c.Name, c.Logins[max(0, slices.IndexFunc(c.Logins, func(l certs.Login) bool { return !l.Expired() }))]}
		switch i, err := slices.IndexFunc(chosen, func(o target) bool { return o.cluster == t.cluster }), t.check(s); {
		case err != nil:
			skipped = append(skipped, fmt.Errorf("skipping cluster %q: %w", text.Clean(t.cluster), err))
		case i < 0:
			chosen = append(chosen, t)
		case chosen[i].login.Expired() && !t.login.Expired():
			chosen[i] = t
		}
	}
	if len(chosen) == 0 {
		return "", skipped
	}
	// The first newline ends the last line of a file that this is appended to.
	config = "\n# From `hwagent ssh-config`. ssh takes the first value it finds, so keep this above other Host blocks.\n"
	for _, t := range chosen {
		config += t.block(chosen, s, own) + "\n"
	}
	// Not "Match all", on which some programs that read this file give up.
	return config + "# Lines below this one apply to all hosts again.\nHost *\n", skipped
}

func (t target) check(settings Settings) error {
	l := t.login
	if !hostName.MatchString(t.cluster) || !hostName.MatchString(l.Proxy) {
		return errors.New("its name or its proxy's cannot be part of a host name")
	}
	for _, s := range []string{l.Path, l.ProxyAddr, settings.Socket, settings.Tsh} {
		if strings.Contains(s, "${") || strings.ContainsFunc(s, unicode.IsControl) || (runtime.GOOS == "windows" && strings.Contains(s, `"`)) {
			return fmt.Errorf("an SSH configuration cannot hold %q", text.Clean(s))
		}
	}
	return nil
}

// block leaves the choice of the certificate to the agent: ssh reads its files
// before tsh has had a chance to renew the login. One is named all the same, since
// that puts it first for an ssh that sends no session bind.
func (t target) block(all []target, s Settings, own Own) string {
	l := t.login
	// ssh adds up the identities of all blocks that match, so keep a cluster
	// inside this one's name out.
	hosts := "*." + t.cluster + " !" + l.Proxy
	for _, other := range all {
		if strings.HasSuffix(other.cluster, "."+t.cluster) {
			hosts += " !*." + other.cluster
		}
	}
	for _, host := range own.Routed {
		if strings.HasSuffix(host, "."+t.cluster) {
			hosts += " !" + host
		}
	}
	ports := ""
	for _, p := range own.Ports {
		if strings.HasSuffix(p[0], "."+t.cluster) {
			ports += "Host " + p[0] + "\n    Port " + p[1] + "\n"
		}
	}
	command := []string{s.Tsh, "proxy", "ssh", "--cluster=" + t.cluster, "--proxy=" + cmp.Or(l.ProxyAddr, l.Proxy), "--user=" + l.User}
	note := ""
	if home, _ := os.UserHomeDir(); l.Home != filepath.Join(home, ".tsh") {
		if runtime.GOOS == "windows" {
			note = "    # Set TELEPORT_HOME to " + l.Home + " before running ssh.\n"
		} else {
			command = append([]string{"env", "TELEPORT_HOME=" + l.Home}, command...)
		}
	}
	for i, word := range command {
		command[i] = shellWord(strings.ReplaceAll(word, "%", "%%"))
	}
	// sh puts the port behind the last word. On Windows, ssh has no shell for that.
	port, proxy := anyPort, `/bin/sh -c 'exec "$@:$(($0==`+anyPort+`?0:$0))"' %p `+strings.Join(command, " ")+" '%r@%h'"
	if runtime.GOOS == "windows" {
		port, proxy = "3022", strings.Join(command, " ")+` "%r@%h:%p"`
	}
	return ports + fmt.Sprintf("Host %s\n%s    Port %s\n    IdentityAgent %s\n    IdentitiesOnly no\n    CertificateFile %s\n"+
		"    UserKnownHostsFile %s\n    ProxyCommand %s\n",
		hosts, note, port, pathWord(s.Socket), pathWord(l.Path), pathWord(filepath.Join(l.Home, "known_hosts")), proxy)
}

func pathWord(s string) string { return quoted(strings.ReplaceAll(s, "%", "%%")) }

func quoted(s string) string {
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(filepath.ToSlash(s)) + `"`
}

func shellWord(s string) string {
	if runtime.GOOS == "windows" {
		return `"` + s + `"`
	}
	if strings.Contains(s, `\`) { // fish reads a backslash even inside single quotes
		parts := strings.Split(s, `\`)
		for i, part := range parts {
			parts[i] = text.ShellWord(part)
		}
		return strings.Join(parts, `\\`)
	}
	return text.ShellWord(s)
}
