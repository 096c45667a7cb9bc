package sshconfig

import (
	"cmp"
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

// FindProgram returns the absolute path of a program, or "". It finds what the user's shell
// would run, or else a fallback. It does not follow a link, because an upgrade may move the target.
func FindProgram(program string) string {
	if found := lookPath(program); found != "" {
		return found
	}
	return FindFallback(program)
}

// FindFallback is FindProgram for a program that hwagent picks without the user. It skips every
// file that another user could replace, because tsh is given the PIN.
func FindFallback(program string) string {
	for _, place := range Places(program) {
		if found := lookPath(place); found != "" && system.IsTrustedPath(found) {
			return found
		}
	}
	return ""
}

func lookPath(program string) string {
	found, err := exec.LookPath(program)
	if err != nil || !filepath.IsAbs(found) {
		return ""
	}
	return found
}

// CurrentTsh returns the tsh that an installation runs, which may be missing. It differs from the
// stored one only if that has gone, and the user did not choose it.
func (s Settings) CurrentTsh() string {
	if s.TshIsChosen || (filepath.IsAbs(s.Tsh) && lookPath(s.Tsh) != "") {
		return s.Tsh
	}
	return cmp.Or(FindFallback("tsh"), s.Tsh, "tsh")
}
