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

// A flagValue is a pflag.Value that records the canonical form of each argument, so that `hwagent install` can
// pass the same arguments to the service.
type flagValue struct {
	typeName   string
	parse      func(string) (canonical string, err error)
	values     []string
	repeatable bool
}

func (v *flagValue) Type() string   { return v.typeName }
func (v *flagValue) String() string { return strings.Join(v.values, ",") }

func (v *flagValue) Set(s string) error {
	canonical, err := v.parse(s)
	if !v.repeatable {
		v.values = nil
	}
	v.values = append(v.values, canonical)
	return err
}

// expandPath replaces a leading ~ with the home folder, and makes the path absolute.
func expandPath(path string) (string, error) {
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

func pathValue(typeName string, target *string) *flagValue {
	return &flagValue{typeName: typeName, parse: func(s string) (_ string, err error) {
		*target, err = expandPath(s)
		return *target, err
	}}
}

func pathsValue(typeName string, target *[]string) *flagValue {
	return &flagValue{typeName: typeName, repeatable: true, parse: func(s string) (string, error) {
		path, err := expandPath(s)
		*target = append(*target, path)
		return path, err
	}}
}

// programValue returns a flag value for a program. A path is made absolute, and a bare name is kept so that it
// is looked up in PATH.
func programValue(target *string) *flagValue {
	return &flagValue{typeName: "PROGRAM", parse: func(s string) (_ string, err error) {
		*target = s
		if filepath.Base(s) != s {
			*target, err = expandPath(s)
		}
		return *target, err
	}}
}

func ttlValue(target *time.Duration) *flagValue {
	return &flagValue{typeName: "DURATION", parse: func(s string) (_ string, err error) {
		shortUnits := strings.NewReplacer(" ", "", "min", "m", "sec", "s")
		*target, err = time.ParseDuration(shortUnits.Replace(strings.ToLower(s)))
		if err != nil || *target < 0 || *target > pivagent.MaxTTL {
			return "", errors.New("expected a duration from 0 to 1h, such as 90s or 15m")
		}
		return target.String(), nil
	}}
}

// choiceFlag registers a flag that takes one of choices. It ignores letter case, and accepts - in place of _.
func choiceFlag[T ~string](cmd *cobra.Command, target *T, name, usage string, choices ...T) *flagValue {
	var names []string
	for _, c := range choices {
		names = append(names, string(c))
	}
	v := &flagValue{typeName: strings.ToUpper(name), parse: func(s string) (string, error) {
		*target = T(strings.ReplaceAll(strings.ToLower(strings.TrimSpace(s)), "-", "_"))
		if !slices.Contains(choices, *target) {
			return "", fmt.Errorf("expected one of %s", strings.Join(names, ", "))
		}
		return string(*target), nil
	}}
	cmd.Flags().Var(v, name, usage)
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(names, cobra.ShellCompDirectiveNoFileComp))
	return v
}

func slotFlag(cmd *cobra.Command, target *yubikey.Slot, usage string) {
	cmd.Flags().Var(&flagValue{typeName: "SLOT", parse: func(s string) (_ string, err error) {
		*target, err = yubikey.ParseSlot(s)
		return target.String(), err
	}}, "slot", usage)
	slots := []string{"9a", "9c", "9d", "9e"}
	_ = cmd.RegisterFlagCompletionFunc("slot", cobra.FixedCompletions(slots, cobra.ShellCompDirectiveNoFileComp))
}

func serialFlag(flags *pflag.FlagSet, target *uint32) {
	flags.Var(&flagValue{typeName: "NUMBER", parse: func(s string) (string, error) {
		n, err := strconv.ParseUint(strings.ReplaceAll(s, " ", ""), 10, 32) // A leading 0 must not mean octal.
		*target = uint32(n)
		if err != nil || n == 0 {
			return "", errors.New("expected the number printed on the YubiKey, such as 12345678")
		}
		return s, nil
	}}, "serial", "the serial number of the YubiKey to use, if several are plugged in")
}
