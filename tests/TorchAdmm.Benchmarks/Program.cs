using System.Globalization;
using System.Text.Json;
using BenchmarkDotNet.Configs;
using BenchmarkDotNet.Diagnosers;
using BenchmarkDotNet.Jobs;
using BenchmarkDotNet.Running;
using BenchmarkDotNet.Toolchains.InProcess.Emit;
using Perfolizer.Horology;
using TorchAdmm.Benchmarks;

switch (args)
{
    case ["recipes", .. var arguments]:
        Environment.ExitCode = new RecipeBenchmark().Run(arguments);
        break;
    case ["memory"]:
        AgentMemory.Print();
        break;
    case ["race-data", var folder, var fashion]:
        RaceData.Write(folder, fashion);
        break;
    case ["race-agent", var job]:
        JsonSerializer.Deserialize<RaceAgent>(job, TextRun.Json)!.Serve();
        break;
    case ["transfer", var server]:
        Transfer.Print(server);
        break;
    case ["local-step", .. var only]:
        LocalStep.Print(only.FirstOrDefault());
        break;
    case ["private-step", var model, var batch]:
        PrivateStep.Print(model, int.Parse(batch, CultureInfo.InvariantCulture));
        break;
    case ["private-accuracy", var method, var network, var epsilon, var seed]:
        PrivateAccuracy.Print(
            method,
            isCnn: network == "cnn",
            double.Parse(epsilon, CultureInfo.InvariantCulture),
            int.Parse(seed, CultureInfo.InvariantCulture)
        );
        break;
    case ["scoring"]:
        ScoringSpeed.Print();
        break;
    case ["ending"]:
        Ending.Print();
        break;
    case ["sparse-text", var file, var trainer]:
        SparseText.Print(file, trainer);
        break;
    case ["text", var job]:
        TextRun.Print(job);
        break;
    default:
        // In process, because a generated project would copy libtorch for every case.
        var settings = Job
            .Default.WithToolchain(InProcessEmitToolchain.Instance)
            .WithIterationTime(TimeInterval.FromMilliseconds(200))
            .WithWarmupCount(3)
            .WithIterationCount(10);
        var config = DefaultConfig
            .Instance.AddJob(settings)
            .AddDiagnoser(MemoryDiagnoser.Default)
            .WithArtifactsPath("artifacts/benchmarks");
        BenchmarkSwitcher.FromAssembly(typeof(Program).Assembly).Run(args, config);
        break;
}
