namespace TorchAdmm.Tests;

[Trait("Speed", "Slow")]
public sealed class MpiTests : IDisposable
{
    private const string OpenMpi = "mpirun.openmpi",
        Mpich = "mpirun.mpich";

    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [FactNeeding(OpenMpi)]
    public void Four_ranks_of_open_mpi_end_with_the_simulators_bits() => MatchesTheSimulator(OpenMpi);

    [FactNeeding(Mpich)]
    public void Four_ranks_of_mpich_end_with_the_simulators_bits() => MatchesTheSimulator(Mpich);

    [TheoryNeeding(OpenMpi)]
    [MemberData(nameof(Tool.LocalStepFlags), MemberType = typeof(Tool))]
    public void Local_steps_end_with_the_simulators_bits(string flags) => MatchesTheSimulator(OpenMpi, flags);

    [FactNeeding(OpenMpi)]
    public void One_ranks_failure_ends_the_job()
    {
        File.Copy(Repository.BreastCancer, _folder["site0.csv"]);

        var result = Launch(OpenMpi, 2, $"train --transport mpi --data {_folder["site{rank}.csv"]}");

        Assert.NotEqual(0, result.Status);
        Assert.Contains("There is no file " + _folder["site1.csv"], result.Error, StringComparison.Ordinal);
    }

    [Fact]
    public void A_missing_mpi_says_what_to_install()
    {
        using var process = ChildProcess.OfTool($"train --transport mpi --data synthetic", ("TORCHADMM_MPI_LIBRARY", _folder["libmpi.so"]));
        process.WaitForExit().Failed(1, "openmpi-bin", "mpich");
    }

    private static ToolResult Launch(string launcher, int ranks, FormattableString command)
    {
        string[] onLoopback =
            launcher == OpenMpi ? ["--allow-run-as-root", "--oversubscribe", "--mca", "btl", "self,vader"] : ["-hosts", "127.0.0.1"];
        using var job = new ChildProcess(
            [launcher, .. onLoopback, "-np", $"{ranks}", .. ChildProcess.ToolCommand, .. Tool.Split(command)],
            ("UCX_TLS", "self,sm")
        );
        return job.WaitForExit();
    }

    private void MatchesTheSimulator(string launcher, string rule = "--compressor top:60% --values exact")
    {
        string flags = $"--rounds 60 --partition by-label {rule} --json";
        var simulated = Tool.Run($"train --data {Repository.Digits} {flags} --agents 4 --no-batch-agents --out {_folder["simulated"]}");

        var real = Launch(launcher, 4, $"train --data {Repository.Digits} {flags} --transport mpi --out {_folder["real"]}");

        Assert.Equal(simulated["test_accuracy"], real["test_accuracy"]);
        Assert.Equal(simulated["gradient_norm"], real["gradient_norm"], 1e-4);
        Assert.Equal(File.ReadAllBytes(_folder["simulated/weights.dat"]), File.ReadAllBytes(_folder["real/weights.dat"]));
    }
}
