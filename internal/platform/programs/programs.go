// Package programs finds the programs that hwagent runs or names in its files, such as tsh and ssh.
package programs

import (
	"os"
	"os/exec"
	"path/filepath"

	"hwagent/internal/platform/system"
)

// Places returns where to look for a program: in PATH, and then in the usual
// folders, most of which a service's PATH lacks.
func Places(program string) []string {
	places := []string{program}
	if filepath.Base(program) != program {
		return places
	}
	home, _ := os.UserHomeDir()
	for _, dir := range []string{
		"/usr/local/bin", "/opt/homebrew/bin", "/home/linuxbrew/.linuxbrew/bin",
		filepath.Join(home, ".local", "bin"), filepath.Join(home, "bin"),
	} {
		places = append(places, filepath.Join(dir, program))
	}
	return places
}

// Find returns the absolute path of a program, or "". It finds what the user's shell
// would run, or else a fallback. It does not follow a link, because an upgrade may move the target.
func Find(program string) string {
	if found := LookPath(program); found != "" {
		return found
	}
	return FindTrusted(program)
}

// FindTrusted is Find for a program that hwagent picks without the user. It skips every
// file that another user could replace, because tsh is given the PIN.
func FindTrusted(program string) string {
	for _, place := range Places(program) {
		if found := LookPath(place); found != "" && system.IsTrustedPath(found) {
			return found
		}
	}
	return ""
}

// LookPath returns the absolute path of a program in PATH, or "".
func LookPath(program string) string {
	found, err := exec.LookPath(program)
	if err != nil || !filepath.IsAbs(found) {
		return ""
	}
	return found
}

// Self returns the path by which ssh and the service should run this program. It prefers a symbolic link to
// its target, because an upgrade may move the target. It looks for such a link in the usual places, where it
// skips any that another user could change, and then at the path by which this process was started.
func Self() (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	var links []string
	for _, place := range Places("hwagent") {
		links = append(links, FindTrusted(place))
	}
	if started, err := filepath.Abs(os.Args[0]); err == nil && filepath.Base(os.Args[0]) != os.Args[0] {
		links = append(links, Find(started))
	}
	for _, link := range links {
		if system.SameFile(link, self) {
			return link, nil
		}
	}
	return self, nil
}
