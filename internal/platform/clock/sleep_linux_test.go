package clock

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// A time namespace moves the kernel's one clock against the other, as sleep does.
func TestTheKernelsClocksShowSleep(t *testing.T) {
	if os.Getenv("HWAGENT_TEST_ASLEEP") != "" {
		fmt.Println(asleep())
		return
	}
	cmd := exec.Command("unshare", "--user", "--map-root-user", "--time", "--boottime", "3600", "--fork", os.Args[0], "-test.run", t.Name())
	cmd.Env = append(os.Environ(), "HWAGENT_TEST_ASLEEP=1")
	output, err := cmd.CombinedOutput()
	if err != nil && os.Getenv("CI") == "" {
		t.Skipf("no time namespace: %s", output)
	}
	first, _, _ := strings.Cut(string(output), "\n")
	if there, _ := time.ParseDuration(first); (there - asleep()).Round(time.Minute) != time.Hour {
		t.Errorf("got %s, %v", output, err)
	}
}
