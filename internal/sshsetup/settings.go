package sshsetup

import (
	"cmp"
	"fmt"
	"path/filepath"
	"runtime"
	"strings"
	"unicode"

	"hwagent/internal/platform/programs"
	"hwagent/internal/teleport"
	"hwagent/internal/text"
)

// Settings are the programs and the agent socket that the generated files refer to.
type Settings struct {
	Socket, Tsh string
	TshIsChosen bool   // The user gave Tsh with --tsh, so it is never replaced.
	Program     string // This is the path of hwagent.
	AgentDir    string // This is the directory in which the agent serves tsh, or "" if it does not.
}

// CurrentTsh returns the tsh that an installation runs, which may be missing. It differs from the
// stored one only if that no longer exists, and the user did not choose it.
func (s Settings) CurrentTsh() string {
	if s.TshIsChosen || (filepath.IsAbs(s.Tsh) && programs.LookPath(s.Tsh) != "") {
		return s.Tsh
	}
	return cmp.Or(programs.FindTrusted("tsh"), s.Tsh, "tsh")
}

// checkQuotable refuses a cluster if its entry would hold a value that cannot be quoted for ssh and the shell.
func (s Settings) checkQuotable(c teleport.Cluster) error {
	for _, value := range []string{c.Home, c.Proxy, c.User, s.Socket, s.Tsh, s.Program, s.AgentDir} {
		endsWindowsQuotes := runtime.GOOS == "windows" && strings.Contains(value, `"`)
		if strings.Contains(value, "${") || strings.ContainsFunc(value, unicode.IsControl) || endsWindowsQuotes {
			return fmt.Errorf("%q cannot be quoted in an SSH configuration", text.Clean(value))
		}
	}
	return nil
}
