using System.Text.Json;

namespace TorchAdmm.Benchmarks;

/// <summary>Keeps one machine's scores on disk, since no change to the library can move them.</summary>
/// <param name="folder">Where they are kept.</param>
internal sealed class KeptCurves(string folder)
{
    /// <summary>So short a run changes its scores with nearly any change to a recipe, and costs next to nothing.</summary>
    private const int StepsOfFingerprint = 8;

    /// <summary>One outcome for each of <see cref="LearningCurve.Lengths"/>.</summary>
    public Outcome[] Of(Recipe recipe, RecipeRun run)
    {
        long fingerprint = BitConverter.DoubleToInt64Bits(run.LossOnOneMachine(StepsOfFingerprint));
        string path = Path.Combine(folder, $"{recipe.Name}-{recipe.Steps}-{fingerprint:x}.json");
        if (File.Exists(path))
            return JsonSerializer.Deserialize<Outcome[]>(File.ReadAllText(path))!;

        Outcome[] outcomes = [.. LearningCurve.Lengths.Select(share => run.OnOneMachine((int)Math.Round(share * recipe.Steps)))];
        Directory.CreateDirectory(folder);
        AtomicFile.WriteText(path, writer => writer.Write(JsonSerializer.Serialize(outcomes)));
        return outcomes;
    }
}
