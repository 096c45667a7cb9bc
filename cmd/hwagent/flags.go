package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"hwagent/certs"
	"hwagent/internal/control"
	"hwagent/internal/platform/socket"
	"hwagent/internal/yubikey"
	"hwagent/pivagent"
)

// A value is a flag that remembers what it made of each thing typed, so that
// install can write it down again.
type value struct {
	kind   string
	parse  func(string) (canonical string, err error)
	given  []string
	repeat bool
}

func (v *value) Type() string   { return v.kind }
func (v *value) String() string { return strings.Join(v.given, ",") }

func (v *value) Set(s string) error {
	canonical, err := v.parse(s)
	if !v.repeat {
		v.given = nil
	}
	v.given = append(v.given, canonical)
	return err
}

func absolute(path string) (string, error) {
	if path == "" {
		return "", errors.New("the path is empty")
	}
	if path == "~" || strings.HasPrefix(path, "~/") || strings.HasPrefix(path, "~"+string(filepath.Separator)) {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", err
		}
		path = home + path[1:]
	}
	return filepath.Abs(path)
}

func pathValue(kind string, to *string) *value {
	return &value{kind: kind, parse: func(s string) (_ string, err error) {
		*to, err = absolute(s)
		return *to, err
	}}
}

// programValue leaves a bare name to be looked up in PATH.
func programValue(to *string) *value {
	return &value{kind: "PROGRAM", parse: func(s string) (_ string, err error) {
		if *to = s; filepath.Base(s) != s {
			*to, err = absolute(s)
		}
		return *to, err
	}}
}

func ttlValue(to *time.Duration) *value {
	return &value{kind: "DURATION", parse: func(s string) (_ string, err error) {
		if *to, err = time.ParseDuration(strings.NewReplacer(" ", "", "min", "m", "sec", "s").Replace(strings.ToLower(s))); err != nil || *to < 0 || *to > pivagent.MaxTTL {
			return "", errors.New("want a duration from 0 to 1h, such as 90s or 15m")
		}
		return to.String(), nil
	}}
}

func choiceFlag[T ~string](cmd *cobra.Command, to *T, name, usage string, choices ...T) {
	var names []string
	for _, c := range choices {
		names = append(names, string(c))
	}
	cmd.Flags().Var(&value{kind: strings.ToUpper(name), parse: func(s string) (string, error) {
		if *to = T(strings.ReplaceAll(strings.ToLower(filepath.Base(strings.TrimSpace(s))), "-", "_")); !slices.Contains(choices, *to) {
			return "", fmt.Errorf("want one of %s", strings.Join(names, ", "))
		}
		return string(*to), nil
	}}, name, usage)
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(names, cobra.ShellCompDirectiveNoFileComp))
}

func slotFlag(cmd *cobra.Command, to *yubikey.Slot, usage string) {
	cmd.Flags().Var(&value{kind: "SLOT", parse: func(s string) (_ string, err error) {
		*to, err = yubikey.ParseSlot(s)
		return to.String(), err
	}}, "slot", usage)
	_ = cmd.RegisterFlagCompletionFunc("slot", cobra.FixedCompletions([]string{"9a", "9c", "9d", "9e"}, cobra.ShellCompDirectiveNoFileComp))
}

func serialFlag(flags *pflag.FlagSet, to *uint32) {
	flags.Var(&value{kind: "NUMBER", parse: func(s string) (string, error) {
		n, err := strconv.ParseUint(strings.ReplaceAll(s, " ", ""), 10, 32) // a leading 0 is not octal
		if *to = uint32(n); err != nil || n == 0 {
			return "", errors.New("want the number printed on the YubiKey, such as 12345678")
		}
		return s, nil
	}}, "serial", "the YubiKey to use, if several are plugged in")
}

// options are the flags of serve. Other commands share those they need.
type options struct {
	sshSocket, agentDir, pinentry, upstream string
	homes                                   []string
	ttl, maxTTL                             time.Duration
	forwarding                              pivagent.Forwarding
	sshOnly                                 bool
}

func (o *options) socketFlag(flags *pflag.FlagSet) {
	flags.Var(pathValue("PATH", &o.sshSocket), "ssh-socket", "the SSH socket (default hwagent/ssh.sock under $XDG_RUNTIME_DIR, else under your cache folder)")
}

func (o *options) homesFlag(flags *pflag.FlagSet) {
	flags.Var(&value{kind: "DIR", repeat: true, parse: func(s string) (string, error) {
		home, err := absolute(s)
		o.homes = append(o.homes, home)
		return home, err
	}}, "tsh-home", "a tsh home; repeatable (default $TELEPORT_HOME, else ~/.tsh and Teleport Connect's)")
}

func (o *options) placeFlags(flags *pflag.FlagSet) {
	o.socketFlag(flags)
	flags.Var(pathValue("DIR", &o.agentDir), "agent-dir", "where tsh looks for its agent (default $TELEPORT_KEY_AGENT_DIR, else .Teleport-PIV in the temp folder)")
	o.homesFlag(flags)
	flags.Var(programValue(&o.pinentry), "pinentry", "the pinentry to try first (default: chosen when a prompt is needed)")
}

func (o *options) serveFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	o.placeFlags(flags)
	o.maxTTL = pivagent.MaxTTL
	flags.Var(ttlValue(&o.ttl), "pin-cache-ttl", "how long to keep the PIN for keys that no login gives a TTL (default 0)")
	flags.Var(ttlValue(&o.maxTTL), "max-pin-cache-ttl", "a ceiling on every TTL (default 1h)")
	choiceFlag(cmd, &o.forwarding, "forwarding", "the `MODE` for requests from other machines: warn, confirm or deny (default warn)",
		pivagent.Warn, pivagent.Confirm, pivagent.Deny)
	flags.Var(pathValue("PATH", &o.upstream), "upstream", "the socket of another ssh-agent to put behind this one")
	flags.BoolVar(&o.sshOnly, "ssh-only", false, "leave Teleport's socket to Teleport Connect")
}

// complete fills in the defaults that depend on the environment.
func (o *options) complete() (err error) {
	if o.sshSocket == "" {
		if o.sshSocket, err = socket.DefaultAgentPath(); err != nil {
			return err
		}
	}
	if o.homes == nil {
		o.homes = certs.DefaultHomes()
	}
	for i := range o.homes {
		if o.homes[i], err = absolute(o.homes[i]); err != nil {
			return err
		}
	}
	o.agentDir, err = absolute(cmp.Or(o.agentDir, os.Getenv("TELEPORT_KEY_AGENT_DIR"), filepath.Join(os.TempDir(), ".Teleport-PIV")))
	return err
}

// runE makes a command's body, which finds the options complete.
func (o *options) runE(body func(*cobra.Command) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, _ []string) error {
		if err := o.complete(); err != nil {
			return err
		}
		return body(cmd)
	}
}

// runWithAgent is runE for a command that is about the running agent. If that is
// not in the default place, SSH_AUTH_SOCK may know better.
func (o *options) runWithAgent(body func(*cobra.Command) error) func(*cobra.Command, []string) error {
	return o.runE(func(cmd *cobra.Command) error {
		other := os.Getenv("SSH_AUTH_SOCK")
		if !cmd.Flags().Changed("ssh-socket") && other != "" && other != o.sshSocket &&
			!control.Client(o.sshSocket).Answers(cmd.Context()) && control.Client(other).Answers(cmd.Context()) {
			o.sshSocket = other
		}
		return body(cmd)
	})
}

// ofServe reports whether serve has a flag of this name.
func ofServe(flag *pflag.Flag) bool {
	serve := new(cobra.Command)
	new(options).serveFlags(serve)
	return serve.Flags().Lookup(flag.Name) != nil
}

// givenFlags writes down again those of serve's flags that were set.
func givenFlags(flags *pflag.FlagSet) []string {
	args := []string{}
	flags.Visit(func(flag *pflag.Flag) {
		if !ofServe(flag) {
			return
		}
		given := []string{flag.Value.String()}
		if v, ok := flag.Value.(*value); ok {
			given = v.given
		}
		for _, setting := range given {
			args = append(args, "--"+flag.Name+"="+setting)
		}
	})
	return args
}

func variableOf(flag *pflag.Flag) string {
	return "HWAGENT_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
}

// flagsFromEnvironment reads HWAGENT_<FLAG> for each of serve's flags that the
// command has and was not given.
func flagsFromEnvironment(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(flag *pflag.Flag) {
		name := variableOf(flag)
		settings := []string{os.Getenv(name)}
		if settings[0] == "" || flag.Changed || !ofServe(flag) {
			return
		}
		if v, ok := flag.Value.(*value); ok && v.repeat {
			settings = filepath.SplitList(settings[0])
		}
		for _, setting := range settings {
			if setErr := flags.Set(flag.Name, setting); setErr != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", name, setErr))
			}
		}
	})
	return err
}
