package main

import (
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

func pathsValue(kind string, to *[]string) *value {
	return &value{kind: kind, repeat: true, parse: func(s string) (string, error) {
		path, err := absolute(s)
		*to = append(*to, path)
		return path, err
	}}
}

// programValue leaves a bare name to be looked up in PATH.
func programValue(to *string) *value {
	return &value{kind: "PROGRAM", parse: func(s string) (_ string, err error) {
		*to = s
		if filepath.Base(s) != s {
			*to, err = absolute(s)
		}
		return *to, err
	}}
}

func ttlValue(to *time.Duration) *value {
	return &value{kind: "DURATION", parse: func(s string) (_ string, err error) {
		shortUnits := strings.NewReplacer(" ", "", "min", "m", "sec", "s")
		*to, err = time.ParseDuration(shortUnits.Replace(strings.ToLower(s)))
		if err != nil || *to < 0 || *to > pivagent.MaxTTL {
			return "", errors.New("want a duration from 0 to 1h, such as 90s or 15m")
		}
		return to.String(), nil
	}}
}

func choiceFlag[T ~string](cmd *cobra.Command, to *T, name, usage string, choices ...T) *value {
	var names []string
	for _, c := range choices {
		names = append(names, string(c))
	}
	v := &value{kind: strings.ToUpper(name), parse: func(s string) (string, error) {
		*to = T(strings.ReplaceAll(strings.ToLower(strings.TrimSpace(s)), "-", "_"))
		if !slices.Contains(choices, *to) {
			return "", fmt.Errorf("want one of %s", strings.Join(names, ", "))
		}
		return string(*to), nil
	}}
	cmd.Flags().Var(v, name, usage)
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(names, cobra.ShellCompDirectiveNoFileComp))
	return v
}

func slotFlag(cmd *cobra.Command, to *yubikey.Slot, usage string) {
	cmd.Flags().Var(&value{kind: "SLOT", parse: func(s string) (_ string, err error) {
		*to, err = yubikey.ParseSlot(s)
		return to.String(), err
	}}, "slot", usage)
	slots := []string{"9a", "9c", "9d", "9e"}
	_ = cmd.RegisterFlagCompletionFunc("slot", cobra.FixedCompletions(slots, cobra.ShellCompDirectiveNoFileComp))
}

func serialFlag(flags *pflag.FlagSet, to *uint32) {
	flags.Var(&value{kind: "NUMBER", parse: func(s string) (string, error) {
		n, err := strconv.ParseUint(strings.ReplaceAll(s, " ", ""), 10, 32) // a leading 0 is not octal
		*to = uint32(n)
		if err != nil || n == 0 {
			return "", errors.New("want the number printed on the YubiKey, such as 12345678")
		}
		return s, nil
	}}, "serial", "the serial number of the YubiKey to use, if several are plugged in")
}
