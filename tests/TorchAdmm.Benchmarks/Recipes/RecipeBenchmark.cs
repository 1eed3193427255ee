using System.CommandLine;
using System.Diagnostics;
using System.Text.Json;

namespace TorchAdmm.Benchmarks;

/// <summary>The command that runs recipes, and prints each one's step efficiency and bytes.</summary>
internal sealed class RecipeBenchmark
{
    private const int DefaultRatio = 100;

    private readonly Argument<string[]> _names = new("recipes")
    {
        Description = $"Recipes by name, or these groups of them: {string.Join(", ", Cookbook.Groups.Keys)}.",
        DefaultValueFactory = _ => ["core", "more", "optimizers"],
    };
    private readonly Option<int> _seeds = new("--seeds") { Description = "Runs of each recipe.", DefaultValueFactory = _ => 1 };
    private readonly Option<bool> _test = new("--test") { Description = "Score on the test rows. Choose nothing by these." };
    private readonly Option<bool> _rival = new("--sparseloco") { Description = "Train with SparseLoCo in place of our rule." };
    private readonly Option<int> _ratio = new("--bytes")
    {
        Description = "Send about 1/N of all-reduce's bytes.",
        DefaultValueFactory = _ => DefaultRatio,
    };
    private readonly Option<string> _options = new("--options")
    {
        Description = """Any AdmmOptions as JSON, such as {"gamma":0.1}.""",
        DefaultValueFactory = _ => "{}",
    };
    private readonly KeptCurves _curves = new(Path.Combine(AppContext.BaseDirectory, "curves"));

    public int Run(string[] arguments)
    {
        var command = new Command("recipes", "Step efficiency and bytes of ordinary training jobs.")
        {
            _names,
            _seeds,
            _test,
            _rival,
            _ratio,
            _options,
            new System.CommandLine.Help.HelpOption(),
        };
        _names.AcceptOnlyFromAmong([.. Cookbook.Groups.Keys, .. Cookbook.All.Select(recipe => recipe.Name)]);
        _seeds.Validators.Add(RequireAtLeastOne);
        _ratio.Validators.Add(RequireAtLeastOne);
        command.SetAction(Print);
        return command.Parse(arguments).Invoke();
    }

    private static void RequireAtLeastOne(System.CommandLine.Parsing.OptionResult given)
    {
        if (given.Tokens is [var token] && int.TryParse(token.Value, out int number) && number < 1)
            given.AddError($"{given.Option.Name} must be at least 1.");
    }

    private static void PrintMean(string name, IEnumerable<double> efficiencies)
    {
        double geometricMean = Math.Exp(efficiencies.Average(Math.Log));
        PrintCells($"= {name}", "", "", "", $"{geometricMean:0.00}");
    }

    private static void PrintCells(string name, params string[] cells)
    {
        int[] widths = [5, 13, 10, 17, 9, 9];
        Console.WriteLine(name.PadRight(15) + string.Concat(cells.Zip(widths, (cell, width) => cell.PadLeft(width))));
    }

    private void Print(ParseResult given)
    {
        TorchRuntime.Load();
        torch.set_num_threads(1);
        PrintCells("Recipe", "Unit", "One machine", "Agents", "Step efficiency", "Bytes", "Seconds");
        List<double> all = [];
        foreach (string name in given.GetValue(_names)!)
        {
            var recipes = Cookbook.Groups.GetValueOrDefault(name) ?? [Cookbook.All.Single(recipe => recipe.Name == name)];
            double[] efficiencies = [.. recipes.Select(recipe => PrintRow(recipe, given))];
            all.AddRange(efficiencies);
            if (recipes.Length > 1)
                PrintMean(name, efficiencies);
        }

        PrintMean("all of these", all);
    }

    /// <summary>Returns the step efficiency of the mean score, on the mean of one machine's curves.</summary>
    private double PrintRow(Recipe recipe, ParseResult given)
    {
        var clock = Stopwatch.StartNew();
        List<Outcome[]> alone = [];
        List<Outcome> together = [];
        for (int seed = 0; seed < given.GetValue(_seeds); seed++)
        {
            using var run = new RecipeRun(recipe, seed);
            alone.Add(_curves.Of(recipe, run));
            together.Add(TrainTogether(run, given));
        }

        double ScoreOf(Outcome outcome) => given.GetValue(_test) ? outcome.Test : outcome.Validation;
        double[] curve = [.. LearningCurve.Lengths.Select((_, length) => alone.Average(outcomes => ScoreOf(outcomes[length])))];
        double score = together.Average(ScoreOf);
        double efficiency = new LearningCurve(curve, recipe.Goal.IsHigherBetter).StepEfficiency(score);
        string bytes = $"1/{Math.Floor(1 / together.Average(outcome => outcome.ShareOfBytes))}";
        PrintCells(
            recipe.Name,
            recipe.Goal.Unit,
            $"{curve[^1]:G4}",
            $"{score:G4}",
            $"{efficiency:0.00}",
            bytes,
            $"{clock.Elapsed.TotalSeconds:0}"
        );
        return efficiency;
    }

    private Outcome TrainTogether(RecipeRun run, ParseResult given)
    {
        var options = JsonSerializer.Deserialize<AdmmOptions>(given.GetValue(_options)!, TextRun.Json)!;
        if (given.GetValue(_rival))
            options = options with { Algorithm = Algorithm.SparseLoCo };
        int ratio = given.GetValue(_ratio);
        if (ratio != DefaultRatio || given.GetValue(_rival))
            options = ByteBudget.Within(options, ratio, run.Data.Sites.Count, run.Layout());
        try
        {
            return run.OnAgents(options);
        }
        catch (DivergenceException divergence)
        {
            Console.Error.WriteLine(divergence.Message);
            return new(double.NaN, double.NaN, double.NaN);
        }
    }
}
