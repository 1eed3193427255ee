using Xunit.Runners;

namespace TorchAdmm.Tests;

/// <summary>Runs the quick tests in this process, for a system without the SDK, such as Wine.</summary>
internal static class OwnRunner
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(60);

    /// <summary>Returns the exit status.</summary>
    /// <param name="classes">The names of those to run. Without any, it runs all.</param>
    public static int Run(string[] classes)
    {
        var summary = new TaskCompletionSource<ExecutionCompleteInfo>();
        var runner = AssemblyRunner.WithoutAppDomain(typeof(OwnRunner).Assembly.Location);
        runner.TestCaseFilter = test =>
            !test.Traits.ContainsKey("Speed")
            && (classes.Length == 0 || classes.Contains(test.TestMethod.TestClass.Class.Name.Split('.')[^1]));
        runner.OnTestFailed = failure =>
            Console.WriteLine($"Failed {failure.TestDisplayName}\n{failure.ExceptionMessage}\n{failure.ExceptionStackTrace}\n");
        runner.OnTestSkipped = skip => Console.WriteLine($"Skipped {skip.TestDisplayName}: {skip.SkipReason}");
        runner.OnExecutionComplete = summary.SetResult;
        string running = "";
        runner.OnTestStarting = test =>
        {
            // A crash leaves no other trace of where it was.
            if (!running.StartsWith(test.TypeName + ".", StringComparison.Ordinal))
                Console.WriteLine(test.TypeName);
            running = test.TestDisplayName;
        };
        runner.Start(parallel: false);
        for (string before = running; !summary.Task.Wait(Patience); before = running)
        {
            if (running != before)
                continue;
            Console.WriteLine($"{running} does not end.");
            return 1;
        }

        var counts = summary.Task.Result;
        int passed = counts.TotalTests - counts.TestsFailed - counts.TestsSkipped;
        Console.WriteLine(
            $"{passed} passed, {counts.TestsFailed} failed and {counts.TestsSkipped} were skipped, in {counts.ExecutionTime:0} s."
        );
        return counts.TestsFailed == 0 && passed > 0 ? 0 : 1;
    }
}
