package service

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
)

// A Spec describes the agent that the service runs.
type Spec struct {
	Program   string
	Args      []string
	SSHSocket string
}

// NewSpec returns the Spec for `hwagent serve` with these flags. It fails if they cannot be written
// into a service file.
func NewSpec(program, sshSocket string, flags []string) (Spec, error) {
	args := append([]string{"serve"}, flags...)
	allText := program + sshSocket + strings.Join(args, "")
	if strings.ContainsFunc(allText, func(r rune) bool { return r < ' ' }) {
		return Spec{}, errors.New("a path contains a control character, which is not allowed in a service file")
	}
	return Spec{Program: program, Args: args, SSHSocket: sshSocket}, nil
}

// ShellSettings are the agent's settings that depend on the environment of the user's shell.
type ShellSettings struct {
	Pinentry      string // The value of --pinentry, or "".
	Homes         []string
	HomesAreGiven bool // It is true if Homes comes from --tsh-home, and not from the defaults.
	AgentDir      string
}

// A Flag is a flag of `hwagent serve`. Its name has no dashes in front.
type Flag struct{ Name, Value string }

// Flags returns the flags that give the service the same settings. A service has a different PATH,
// and does not see the shell's variables, which decide where tsh keeps logins and looks for its agent.
func (s ShellSettings) Flags() ([]Flag, error) {
	var flags []Flag
	if s.Pinentry != "" {
		path, err := exec.LookPath(s.Pinentry)
		if err != nil {
			return nil, fmt.Errorf("--pinentry: %w", err)
		}
		flags = append(flags, Flag{"pinentry", path})
	}
	if os.Getenv("TELEPORT_HOME") != "" && !s.HomesAreGiven {
		flags = append(flags, Flag{"tsh-home", s.Homes[0]})
	}
	if os.Getenv("TELEPORT_KEY_AGENT_DIR") != "" || os.Getenv("TMPDIR") != "" {
		flags = append(flags, Flag{"agent-dir", s.AgentDir})
	}
	return flags, nil
}
